"""CATCHEM, the catch-at-age model of Porch and Turner."""

from estimators.catch_at_age.likelihood import CatchAtAge

__all__ = ["CatchAtAge"]
