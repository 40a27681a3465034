"""Sibert's state-space model of local and immigrant biomass."""

from estimators.two_compartment.likelihood import TwoCompartment

__all__ = ["TwoCompartment"]
