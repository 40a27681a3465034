"""The delay-difference model of Restrepo and Pallarés."""

from estimators.delay_difference.likelihood import DelayDifference

__all__ = ["DelayDifference"]
