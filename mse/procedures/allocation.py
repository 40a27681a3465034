"""From one piece of advice to each fleet's TAC or effort."""

import dataclasses
from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from mse.procedures.baseline import last_fished_catch
from mse.procedures.naming import require_known
from operating_models.errors import InputError, require_range
from operating_models.harvest import Controls
from operating_models.observations import Fleet, Observations

Advice = Literal["tac", "effort"]


class Allocation(eqx.Module):
    """Which fleets are managed, how, and with what share. By default all share one TAC.

    Fleets under one TAC keep their recent shares of F. With `shares`, each has a TAC of its own.
    """

    # Fleets left out divide the remainder by their recent catches.
    shares: dict[str, float] = eqx.field(default_factory=dict)
    by_effort: tuple[str, ...] = ()  # their effort follows the TAC, relative to the recent catch
    unmanaged: tuple[str, ...] = ()  # they keep their recent effort
    area: int | None = None  # the one area that the procedure assesses and manages

    def __check_init__(self) -> None:
        for name, share in self.shares.items():
            require_range(f"shares.{name}", share, 0, 1)
        require_range("The sum of shares", round(sum(self.shares.values()), 9), 0, 1)
        require_range("area", self.area, 0)

    def plan(self, observations: Observations, catch: Array, advice: Advice) -> "Plan":
        """Resolve the names against an operating model's fleets and their recent catches."""
        fleets = observations.fleets or [Fleet(f"fleet_{i + 1}") for i in range(catch.size)]
        names = [fleet.name for fleet in fleets]
        fishing = [fleet for fleet in fleets if fleet.catch_unit is not None]
        for key in ("shares", "by_effort", "unmanaged"):
            known = [fleet.name for fleet in fishing]
            require_known(f"allocation.{key}", getattr(self, key), known, "a fishing fleet")
        assessed = np.array([self.area in (None, fleet.area) for fleet in fleets])
        is_fishing = np.array([fleet in fishing for fleet in fleets])
        managed = assessed & is_fishing & ~np.isin(names, self.unmanaged)
        if not managed.any():
            raise InputError(
                "allocation leaves no fleet to manage. Change allocation.area or "
                "allocation.unmanaged, or give the operating model more areas, as in om.areas=2."
            )
        managed_names = [name for name, kept in zip(names, managed, strict=True) if kept]
        require_known("allocation.shares", self.shares, managed_names, "a managed fleet")
        total = sum(self.shares.values())
        if set(self.shares) == set(managed_names) and isinstance(total, float) and total < 0.999:
            raise InputError(
                f"allocation.shares names every fleet and they sum to {total:g}, not 1."
            )
        by_tac = managed & ~np.isin(names, self.by_effort) & (advice == "tac")
        free = is_fishing & ~managed

        reference = jnp.sum(jnp.where(managed, catch, 0.0))
        # After a closure, the fleets are as they were when they last fished.
        when_open = last_fished_catch(observations)
        when_open = jnp.where(jnp.sum(when_open * managed) > 0, when_open, 1.0 * is_fishing)
        catch = jnp.where(reference > 0, catch, when_open)
        usual = jnp.sum(jnp.where(managed, catch, 0.0))
        recent = jnp.where(managed, catch, 0.0) / usual
        return Plan(
            advice=advice,
            assessed=assessed,
            by_tac=by_tac,
            by_effort=managed & ~by_tac,
            free=free,
            reference=reference if advice == "tac" else jnp.ones(()),
            usual=usual if advice == "tac" else jnp.ones(()),
            managed_share=usual / jnp.sum(jnp.where(assessed, catch, 0.0)),
            recent_shares=recent,
            shares=self._shares(names, managed, recent) if self.shares else None,
        )

    def _shares(self, names: list[str], managed: np.ndarray, recent: Array) -> Array:
        given = jnp.stack([jnp.asarray(self.shares.get(name, 0.0)) for name in names])
        others = jnp.where(managed & ~np.isin(names, list(self.shares)), recent, 0.0)
        shares = given + (1 - given.sum()) * others / jnp.maximum(others.sum(), 1e-100)
        return shares / shares.sum()


@dataclasses.dataclass(frozen=True)
class Plan:
    """An allocation among one replicate's fleets. The masks are known before running."""

    advice: Advice
    assessed: Bool[np.ndarray, " fleet"]
    by_tac: Bool[np.ndarray, " fleet"]
    by_effort: Bool[np.ndarray, " fleet"]
    free: Bool[np.ndarray, " fleet"]
    reference: Float[Array, ""]  # the advice that continues the recent fishery
    usual: Float[Array, ""]  # the same, or the last catch before a closure; never 0
    managed_share: Float[Array, ""]  # of the assessed fleets' recent catch
    recent_shares: Float[Array, " fleet"]
    shares: Float[Array, " fleet"] | None

    @property
    def managed(self) -> Bool[np.ndarray, " fleet"]:
        """The fleets that the advice binds."""
        return self.by_tac | self.by_effort

    @property
    def changes_mix(self) -> bool:
        """Whether the fleets' shares of F can move, and the reference points with them."""
        mixed = self.by_tac.any() and self.by_effort.any()
        return bool(self.shares is not None or mixed or self.free.any())

    def tac(self, advice: ArrayLike) -> Array:
        """Tonnes allowed to the fleets under a TAC. NaN if there are none."""
        if not self.by_effort.any():
            return jnp.asarray(advice)
        shares = self.recent_shares if self.shares is None else self.shares
        share = jnp.sum(jnp.where(self.by_tac, shares, 0.0)) if self.by_tac.any() else jnp.nan
        return jnp.asarray(advice) * share

    def efforts(self, advice: ArrayLike) -> Float[Array, " fleet"]:
        """Each fleet's effort multiplier, were it managed by effort."""
        effort = advice / self.usual
        if self.shares is not None:
            effort *= self.shares / jnp.where(self.recent_shares > 0, self.recent_shares, jnp.inf)
        return jnp.where(self.free, 1.0, effort)

    def controls(self, advice: ArrayLike, **locked: Any) -> Controls:
        """What the catch solver must obey, with any seasons that are already fished."""
        on_effort = self.by_effort | self.free
        tac = self.tac(advice) if self.shares is None else advice * self.shares
        return Controls(
            tac=tac if self.by_tac.any() else None,
            effort=self.efforts(advice) if on_effort.any() else None,
            by_effort=tuple(on_effort.tolist()),
            **locked,
        )
