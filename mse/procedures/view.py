"""All that a harvest rule may see."""

import dataclasses
from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from mse.procedures.baseline import Baseline, combined_index, index_series
from mse.procedures.sources import Estimate, gives
from operating_models.errors import InputError
from operating_models.observations import Observations

Indicator = Literal["b_bmsy", "depletion", "dynamic_depletion"]


@dataclasses.dataclass(frozen=True)
class View:
    """One decision's evidence. Advice is in tonnes, or is an effort multiplier."""

    observations: Observations  # with whatever a lag hides already removed
    last: Array  # the previous advice; at first, `reference`
    reference: Array  # the recent observed catch, or an effort of 1
    baseline: Baseline
    index_end: ArrayLike  # position of the first year whose index is not yet known
    estimate: Estimate | None
    advice_for: Callable[[ArrayLike], Array]  # from an F to the advice thought to give it

    def index(self, n_years: int) -> Float[Array, " year"]:
        """The combined index's latest years, relative to the reference years. NaN in a gap."""
        names, indices = index_series(self.observations)
        if not names:
            raise InputError(
                "The rule reads an abundance index, and this operating model has none. "
                "Add an index to the data, or choose a procedure with an estimator."
            )
        n_years = min(n_years, indices.shape[0])
        start = jnp.maximum(self.index_end - n_years, 0)
        return combined_index(jax.lax.dynamic_slice_in_dim(indices, start, n_years), self.baseline)

    def estimated(self, name: str) -> Array:
        """A field of the estimated `StockStatus`, such as `biomass`, `b_bmsy` or `f_msy`."""
        if self.estimate is None:
            raise InputError(
                f"The procedure reads the estimated {name}, and has no estimator. Give it one, "
                "such as `estimator: delay_difference`."
            )
        status = self.estimate.status
        if not gives(status, name):
            given = [item.name for item in dataclasses.fields(status) if gives(status, item.name)]
            raise InputError(
                f"The procedure reads the estimated {name}, and its estimator gives only "
                f"{', '.join(given)}. Choose another rule, indicator or estimator."
            )
        return jnp.asarray(getattr(status, name))
