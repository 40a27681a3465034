"""The settings of one movement between areas."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from operating_models.errors import InputError, require_range


class Migration(eqx.Module):
    """A share of the fish in one area moves to another, at the end of a season."""

    origin: int = 0
    to: int = 1
    share: float = 0.1
    seasons: tuple[int, ...] | None = None  # counted from 1; None is every season
    min_age: float = 0.0  # in years, at the start of the season
    max_age: float | None = None

    def validate(self, name: str, n_areas: int, n_seasons: int) -> None:
        """Refuse impossible values, under the migration's key."""
        for field in ("origin", "to"):
            if not 0 <= getattr(self, field) < n_areas:
                raise InputError(
                    f"{name}.{field} is {getattr(self, field)}, but om.areas is {n_areas} and "
                    "areas count from 0. Raise om.areas, or choose another area."
                )
        if self.origin == self.to:
            raise InputError(f"{name} leads from area {self.to} to itself. Change origin or to.")
        require_range(f"{name}.share", self.share, 0, 1)
        require_range(f"{name}.seasons", self.seasons, 1, n_seasons)
        require_range(f"{name}.min_age", self.min_age, 0)
        if isinstance(self.min_age, int | float):
            require_range(f"{name}.max_age", self.max_age, self.min_age)

    def after(
        self, movement: Float[Array, "season origin to age"], ages: Float[Array, "season age"]
    ) -> Float[Array, "season origin to age"]:
        """Another movement, followed by this one."""
        seasons = np.arange(len(ages)) + 1
        in_season = np.isin(seasons, seasons if self.seasons is None else self.seasons)
        oldest = np.inf if self.max_age is None else self.max_age
        share = self.share * (in_season[:, None] & (ages >= self.min_age) & (ages <= oldest))
        leaving = movement[:, :, self.origin] * share[:, None]
        areas = np.arange(movement.shape[2])
        change = jnp.asarray((areas == self.to) * 1.0 - (areas == self.origin))
        return movement + leaving[:, :, None] * change[None, None, :, None]
