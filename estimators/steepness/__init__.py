"""Harley's meta-analysis of steepness (2011).

The paper's equations, which it does not number, and where each is:

    Ricker and Beverton-Holt curves         series.Relation.log_ratio
    lognormal error about the curve         series.Relation.nll
    h = a / (a + 4)                         operating_models.equations.recruitment
    log a as a normal random effect         mixed.MixedModel.step_nll

The printed Ricker curve lacks its factor S.
"""

from estimators.steepness.meta_analysis import Steepness
from estimators.steepness.single import StockRecruit, stock_record

__all__ = ["Steepness", "StockRecruit", "stock_record"]
