"""The state-space surplus-production model of Pella and Tomlinson."""

from estimators.production.likelihood import Production
from estimators.production.priors import CatchPriors

__all__ = ["CatchPriors", "Production"]
