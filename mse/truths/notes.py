"""The notes of a run's operating models, each naming the models that it is about."""

from collections.abc import Sequence

from mse.truths.resolving import WeightedModel

MOST_NAMED = 4


def model_notes(models: Sequence[WeightedModel]) -> list[str]:
    """Each note once. One that holds for only some of the models begins with their names."""
    holders: dict[str, list[str]] = {}
    for name, _, model in models:
        for note in dict.fromkeys(model.notes()):
            holders.setdefault(note, []).append(name)
    return [
        note if len(names) == len(models) else f"{_listed(names)}: {note}"
        for note, names in holders.items()
    ]


def _listed(names: list[str]) -> str:
    others = len(names) - MOST_NAMED
    return "; ".join(names[:MOST_NAMED]) + (f" and {others} more" if others > 0 else "")
