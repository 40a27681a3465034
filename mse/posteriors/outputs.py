"""Posterior draws as tables beside the Laplace fit, and as a file that ArviZ reads."""

import io
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from estimators.diagnostics.mixing import mixing
from mse.diagnostics.diagnosed_fit import DiagnosedFit
from mse.fits.labels import axis_labels
from mse.fits.tables import estimate_rows
from mse.posteriors.chains import Draws
from mse.reports.posterior import draw_column

LAPLACE = {name: f"laplace_{name}" for name in ("estimate", "se", "lower", "upper")}
COLUMNS = [
    *("group", "model", "quantity", "year", "season", "median", "mean", "sd", "lower", "upper"),
    *("r_hat", "ess_bulk", "ess_tail", *LAPLACE.values(), "unit"),
]


class Sampled(NamedTuple):
    """A fit and its posterior."""

    diagnosed: DiagnosedFit
    draws: Draws


def summary(posteriors: list[Sampled]) -> pd.DataFrame:
    """A row for each element of each quantity that is not fixed."""
    pieces = [_rows(one, name) for one in posteriors for name in one.diagnosed.quantities]
    table = pd.concat(pieces, ignore_index=True).reindex(columns=COLUMNS).dropna(subset="median")
    return table.astype({"year": "Int64", "season": "Int64"}).reset_index(drop=True)


def single_values(posteriors: list[Sampled]) -> pd.DataFrame:
    """A row for each draw, and a column for each quantity that is not a series."""
    chain, draw = np.indices(posteriors[0].draws.iterations.working.shape[:2]).reshape(2, -1)
    columns = {"chain": chain, "draw": draw}
    for diagnosed, draws in posteriors:
        for name, quantity in diagnosed.quantities.items():
            if "year" not in quantity.axes:
                rows = _labels(diagnosed, name)
                values = draws.quantities[name].reshape(len(chain), -1).T
                labels = map(draw_column, rows["quantity"], rows["group"])
                columns |= dict(zip(labels, values, strict=True))
    return pd.DataFrame(columns).dropna(axis="columns", how="all")


def netcdf(posteriors: list[Sampled]) -> bytes:
    """The groups `posterior` and `sample_stats`. Several fits' statistics lie along `fit`."""
    import xarray

    arrays: dict[str, list[xarray.DataArray]] = {}
    for diagnosed, draws in posteriors:
        for name, quantity in diagnosed.quantities.items():
            values = draws.quantities[name]
            array = xarray.DataArray(values, *_coordinates(diagnosed, name, values.shape))
            if len(diagnosed.fitted.part.groups) > 1:
                array = array.expand_dims(group=[diagnosed.names["group"]], axis=2)
            if np.isfinite(values).any():
                # HDF5 reads a slash in a fleet's name as a folder.
                own = arrays.setdefault(name.replace("/", "_"), [])
                own.append(array.assign_attrs(units=quantity.unit))
    variables = {
        name: xarray.concat(own, "group") if "group" in own[0].dims else own[0]
        for name, own in arrays.items()
    }
    fits = [" ".join(diagnosed.names.values()).strip() for diagnosed, _ in posteriors]
    statistics = xarray.Dataset(
        {
            name: (
                ("chain", "draw", "fit"),
                np.stack([draws.iterations.statistics[name] for _, draws in posteriors], axis=2),
            )
            for name in posteriors[0].draws.iterations.statistics
        },
        {"fit": fits},
    )
    groups = {
        "posterior": xarray.Dataset(variables),
        "sample_stats": statistics if len(fits) > 1 else statistics.squeeze("fit", drop=True),
    }
    numbers = {axis: np.arange(statistics.sizes[axis]) for axis in ("chain", "draw")}
    tree = xarray.DataTree.from_dict({k: data.assign_coords(numbers) for k, data in groups.items()})
    file = io.BytesIO()
    tree.to_netcdf(file, engine="h5netcdf")
    return file.getvalue()


def _coordinates(
    diagnosed: DiagnosedFit, name: str, shape: tuple[int, ...]
) -> tuple[dict[Any, Any], list]:
    axes = diagnosed.quantities[name].axes
    if not axes:
        return {}, ["chain", "draw", *(f"{name}_{axis}" for axis in range(len(shape) - 2))]
    coordinates = {
        axis: axis_labels([axis], [size], diagnosed.observations)[axis]
        for axis, size in zip(axes, shape[2:], strict=True)
    }
    return coordinates, ["chain", "draw", *axes]


def _labels(diagnosed: DiagnosedFit, name: str) -> pd.DataFrame:
    rows = estimate_rows(name, diagnosed.outcome.estimates[name], diagnosed.observations)
    return rows.assign(**diagnosed.names).assign(group=rows.get("stock", diagnosed.names["group"]))


def _rows(sampled: Sampled, name: str) -> pd.DataFrame:
    draws = sampled.draws.quantities[name]
    draws = draws.reshape(*draws.shape[:2], -1)
    pooled = draws.reshape(-1, draws.shape[2])
    with np.errstate(invalid="ignore", over="ignore"):  # an improper posterior's draws may be vast
        lower, median, upper = np.quantile(pooled, [0.025, 0.5, 0.975], axis=0)
        moments = {"mean": pooled.mean(axis=0), "sd": pooled.std(axis=0, ddof=1)}
    rows = _labels(sampled.diagnosed, name).rename(columns=LAPLACE)
    return rows.assign(
        median=median, lower=lower, upper=upper, **moments, **mixing(draws)._asdict()
    )
