"""Everything that an estimator or a procedure may see, read from tables or simulated."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

Unit = Literal["tonnes", "numbers"]
TONNES_PER_KG = 1e-3


def assumed() -> Any:
    """Marks a field that is known in every year, such as biology, so that no lag hides it."""
    return eqx.field(default=None, metadata={"assumed": True})


@dataclasses.dataclass(frozen=True)
class Fleet:
    """What is known of a fleet before any data. One with no catch unit is a survey."""

    name: str
    catch_unit: Unit | None = "tonnes"
    index_unit: Unit | None = None
    timing: float | None = None  # fraction of the year; None is the mean over the year
    min_age: int | None = None
    max_age: int | None = None
    flat_from: int | None = None
    blocks: tuple[int, ...] = ()  # first years of later selectivity blocks
    area: int = 0
    mature_only: bool = False  # its index is of SSB


class Observations(eqx.Module):
    """A record of fixed shape. NaN is a missing value, and None a source never collected.

    Years outside `in_record` do not exist for an estimator: its fit equals the fit to the
    shortened record. One year's row is the same class without the year axis.

    Every array is a source of data, which lags and peels hide, unless it is marked as assumed.
    That holds for the fields of a subclass too.
    """

    in_record: Bool[Array, " year"]
    catch: Float[Array, "year season fleet"] | None = None  # 0 where a fleet did not fish
    effort: Float[Array, "year season fleet"] | None = None
    index: Float[Array, "year fleet"] | None = None
    index_cv: Float[Array, "year fleet"] | None = assumed()
    seasonal_index: Float[Array, "year season"] | None = None  # of biomass in area 0
    recruit_index: Float[Array, " year"] | None = None
    ages: Float[Array, "year fleet age"] | None = None  # proportions
    sample_size: Float[Array, "year fleet"] | None = assumed()
    m: Float[Array, "year age"] | None = assumed()
    weight: Float[Array, "year age"] | None = assumed()  # kg
    maturity: Float[Array, "year age"] | None = assumed()
    biomass: Float[Array, " year"] | None = None  # start of year, from a full assessment
    outside_biomass: Float[Array, "year season"] | None = None  # outside area 0
    ssb: Float[Array, "year stock"] | None = None
    recruits: Float[Array, "year stock"] | None = None  # beside their parents
    spr0: Float[Array, "year stock"] | None = assumed()
    first_year: int = eqx.field(static=True, default=1)
    first_age: int = eqx.field(static=True, default=0)
    fleets: tuple[Fleet, ...] = eqx.field(static=True, default=())
    stocks: tuple[str, ...] = eqx.field(static=True, default=())
    f_before_spawning: Float[Array, "year age"] | None = assumed()  # as shares of the year's
    m_before_spawning: Float[Array, "year age"] | None = assumed()

    @property
    def n_years(self) -> int:
        """Length of the year axis, in or out of the record."""
        return self.in_record.shape[-1]

    @property
    def years(self) -> range:
        """Calendar years of the year axis."""
        return range(self.first_year, self.first_year + self.n_years)

    @property
    def last(self) -> Int[Array, ""]:
        """Position of the last year in the record."""
        return jnp.max(jnp.where(self.in_record, jnp.arange(self.n_years), 0))

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)

    def hiding(self, source: str, hidden: Bool[Array, " year"]) -> Self:
        """A copy in which one source is missing in the marked years."""
        values = getattr(self, source)
        if values is None:
            return self
        hidden = jnp.expand_dims(hidden, range(1, values.ndim))
        return self.replace(**{source: jnp.where(hidden, jnp.nan, values)})

    def keeping(self, kept: Bool[Array, " year"]) -> Self:
        """A copy whose record has only the marked years."""
        result = self.replace(in_record=self.in_record & kept)
        for source in self.sources():
            result = result.hiding(source, ~kept)
        return result

    def until(self, n_years: ArrayLike, lags: Mapping[str, ArrayLike] | None = None) -> Self:
        """The first `n_years`, less a further `lags[source]` years of each source named."""
        position = jnp.arange(self.n_years)
        result = self.keeping(position < n_years)
        for source, lag in (lags or {}).items():
            result = result.hiding(source, position + lag >= n_years)
        return result

    def extended(self, n_years: int) -> Self:
        """A copy with `n_years` empty years appended, outside the record."""

        def pad(values: Array) -> Array:
            last = jnp.broadcast_to(values[-1:], (n_years, *values.shape[1:]))
            return jnp.concatenate([values, last])

        return jax.tree.map(pad, self).until(self.n_years)

    def with_row(self, position: ArrayLike, row: "Observations") -> Self:
        """A copy with one year's row written at `position`."""
        return jax.tree.map(lambda values, new: values.at[position].set(new), self, row)

    @classmethod
    def source_names(cls) -> tuple[str, ...]:
        """The fields that lags and peels hide."""
        return tuple(
            field.name
            for field in dataclasses.fields(cls)
            if field.name != "in_record"
            and not (field.metadata.get("static") or field.metadata.get("assumed"))
        )

    def sources(self) -> dict[str, Array]:
        """The sources that this record has, by name."""
        values = {name: getattr(self, name) for name in self.source_names()}
        return {name: array for name, array in values.items() if array is not None}


SOURCES = Observations.source_names()


def observed(values: Array, fill: ArrayLike = 1.0) -> tuple[Array, Array]:
    """Split NaN-masked values into a mask and values that are safe to differentiate through."""
    mask = jnp.isfinite(values)
    return mask, jnp.where(mask, values, fill)


def observed_positive(values: Array) -> tuple[Array, Array]:
    """`observed`, for values whose logarithm is needed: a zero counts as missing."""
    return observed(jnp.where(values > 0, values, jnp.nan))
