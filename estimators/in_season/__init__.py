"""The in-season biomass estimator of Maunder, Aires-da-Silva and Deriso."""

from estimators.in_season.likelihood import InSeason

__all__ = ["InSeason"]
