from mse.system.limits import LIMITS, require_within

__all__ = ["LIMITS", "require_within"]
