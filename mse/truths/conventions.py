"""Whether a recruitment curve gives the mean or the median."""

from collections.abc import Iterator, Sequence
from typing import Any

from mse.truths.resolving import WeightedModel


def convention_notes(models: Sequence[WeightedModel], estimator: Any, key: str) -> Iterator[str]:
    """A sentence if the estimator at the config's `key` differs from a truth."""
    assumed = _convention(estimator)
    for true in {_convention(model) for _, _, model in models}:
        if assumed and true and assumed != true:
            yield (
                f"The operating model's curve gives {true} recruitment, and the estimator's "
                f"{assumed} recruitment, which adds to its error. To match them, set "
                f"{key}.bias_correction={str(true == 'mean').lower()}."
            )


def _convention(model: Any) -> str | None:
    """A truth that is made from an estimator has that estimator's."""
    if hasattr(model, "bias_correction"):
        return "mean" if model.bias_correction else "median"
    inner = getattr(model, "likelihood", None) or getattr(model, "estimator", None)
    return _convention(inner) if inner else getattr(model, "unbiased", None)
