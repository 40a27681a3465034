"""Whether fishing can take an operating model below the limit at all.

If it cannot, as when every fish spawns before capture, any procedure looks safe.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PyTree

from mse.loop.trajectory import status_in
from mse.loop.true_status import initial_and_yearly_points
from mse.running.mapping import map_batch
from mse.statistics.events import limit_margin
from mse.statistics.settings import Statistics
from mse.truths.resolving import WeightedModel
from operating_models.keys import replicate_key, stream, yearly
from operating_models.stock import OperatingModel

REPLICATES, YEARS, LAST_YEARS = 16, 40, 10
PLAINLY_REACHED = 0.5  # a procedure with this limit risk has already answered the question


def highest_f_table(
    models: Sequence[WeightedModel], summary: pd.DataFrame, statistics: Statistics, seed: int
) -> pd.DataFrame:
    """Where SSB settles, as a multiple of the limit, when F is as high as each model allows."""
    risks = summary[summary["statistic"] == "risk"].groupby("om")["value"].max()
    rows = []
    for om, _, model in models:
        if risks[om] < PLAINLY_REACHED:
            shared = model, statistics, np.asarray(seed)
            name = f"The highest F on {om}"
            settled = map_batch(
                _settled, shared, np.arange(REPLICATES), 1, effort="light", name=name
            )
            rows.append((om, REPLICATES, np.mean(settled > 1), np.median(settled)))
    return pd.DataFrame(rows, columns=["om", "replicates", "above_limit", "ssb_over_limit"])


def _settled(shared: tuple[OperatingModel, Statistics, Array], replicate: Array) -> Array:
    model, statistics, seed = shared
    key = replicate_key(seed, replicate)
    history = model.for_replicate(replicate).history(key)
    stock, positions = history.stock, history.observations.n_years + jnp.arange(YEARS)

    def one_year(state: PyTree, inputs: tuple[Array, PyTree]) -> tuple[PyTree, PyTree]:
        year, noise = inputs
        f = stock.recent_f * stock.max_f / stock.overall_f(year, stock.recent_f)
        return stock.advance(state, year, f, noise)[:2]

    noise = jax.vmap(stock.noise)(yearly(stream(key, "projection"), positions))
    _, truth = jax.lax.scan(one_year, history.state, (positions, noise))
    series = status_in(history, truth, *initial_and_yearly_points(stock, positions), statistics)
    return 1 + limit_margin(series, statistics)[-LAST_YEARS:].mean()
