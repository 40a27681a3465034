"""Harley's meta-analysis of steepness."""

from estimators.steepness.meta_analysis import Steepness
from estimators.steepness.single import StockRecruit, stock_record

__all__ = ["Steepness", "StockRecruit", "stock_record"]
