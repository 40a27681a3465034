"""A chunk of simulation-test replicates as rows."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from estimators.inference.status import NAMES
from mse.simulation.replicate import VALUES, Comparison

SERIES_REPLICATES = 1000  # errors by year are bulky, so only the first replicates keep them


def tabulate(
    om: str, outputs: tuple[list[Comparison], dict[str, np.ndarray]], replicates: np.ndarray
) -> dict[str, pd.DataFrame]:
    """The tables `replicates`, `fits`, `series_errors` and `warnings`."""
    comparisons, warnings = outputs

    def rows(
        labels: dict[str, Sequence], values: Mapping[str, Sequence], kept: slice
    ) -> pd.DataFrame:
        """One row for each replicate and label, from arrays with those two axes."""
        numbers, width = replicates[kept], len(next(iter(labels.values())))
        columns = {"om": _repeated([om], len(numbers) * width), "replicate": numbers.repeat(width)}
        columns |= {name: _repeated(column, len(numbers)) for name, column in labels.items()}
        columns |= {name: np.hstack(pieces)[kept].ravel() for name, pieces in values.items()}
        if "status" in columns:
            columns["status"] = pd.Categorical.from_codes(columns["status"], NAMES)
        return pd.DataFrame(columns)

    statuses = [
        np.repeat(part.fits["status"], len(part.names) // len(part.groups), axis=1)
        for part in comparisons
    ]
    tables = {
        "replicates": rows(
            {
                "quantity": [name for part in comparisons for name in part.names],
                "unit": [unit for part in comparisons for unit in part.units],
            },
            {column: [part.values[column] for part in comparisons] for column in VALUES}
            | {"status": statuses},
            slice(None),
        ).astype({"bound": np.int8}),
        "fits": rows(
            {
                "model": [part.model for part in comparisons for _ in part.groups],
                "group": [group for part in comparisons for group in part.groups],
            },
            {column: [part.fits[column] for part in comparisons] for column in comparisons[0].fits},
            slice(None),
        ),
    }
    series = [(part, name) for part in comparisons for name in part.series_errors]
    early = int(np.sum(replicates < SERIES_REPLICATES))
    if series and early:
        cells = [
            (name, part.first_year + year)
            for part, name in series
            for year in range(part.series_errors[name].shape[1])
        ]
        tables["series_errors"] = rows(
            {"quantity": [name for name, _ in cells], "year": [year for _, year in cells]},
            {"relative_error": [part.series_errors[name] for part, name in series]},
            slice(early),
        )
    if any(flags.any() for flags in warnings.values()):
        raised = {"raised": [flags[:, None] for flags in warnings.values()]}
        flagged = rows({"warning": list(warnings)}, raised, slice(None))
        tables["warnings"] = flagged[flagged.pop("raised").astype(bool)]
    return tables


def _repeated(labels: Sequence, times: int) -> np.ndarray | pd.Categorical:
    if not isinstance(labels[0], str):
        return np.tile(labels, times)
    codes, names = pd.factorize(np.asarray(labels, object))
    return pd.Categorical.from_codes(np.tile(codes, times), list(names))
