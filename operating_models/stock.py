"""The contract between an operating model and the tasks that use it."""

import abc
from typing import Any

import equinox as eqx
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from operating_models.observations import Observations

FleetF = Float[Array, "season fleet"]  # each season's fishing mortality; surveys have 0


class Truth(eqx.Module):
    """What really happened in one year, or in several along a leading axis."""

    ssb: Float[Array, "*year"]  # start of year, tonnes; biomass where there are no ages
    biomass: Float[Array, "*year"]  # start of year, tonnes
    recruits: Float[Array, "*year"]
    unfished_ssb: Float[Array, "*year"]  # with the same deviates and no catch
    f: Float[Array, "*year"]  # Stock.overall_f
    fleet_f: Float[Array, "*year season fleet"]
    catch: Float[Array, "*year season fleet"]  # tonnes


class ReferencePoints(eqx.Module):
    """Equilibria of a stock's own dynamics, in the units of `Truth`."""

    ssb0: Float[Array, ""]
    b0: Float[Array, ""]
    msy: Float[Array, ""]
    ssb_msy: Float[Array, ""]
    b_msy: Float[Array, ""]
    f_msy: Float[Array, ""]


class Stock(eqx.Module):
    """One replicate's dynamics. `year` counts from 0 at the first year of the history."""

    @property
    @abc.abstractmethod
    def recent_f(self) -> FleetF:
        """The fishery at the end of the history: an effort multiplier of 1."""

    @property
    def max_f(self) -> ArrayLike:
        """The most that `overall_f` can be, however large the TAC."""
        return 3.0

    @property
    def drifts(self) -> bool:
        """Whether reference points change between years under an unchanged fleet mix."""
        return False

    def f_per_effort(self, year: ArrayLike) -> ArrayLike:
        """F per unit of effort, against that at the end of the history."""
        return 1.0

    def biology(self, year: ArrayLike) -> dict[str, Array]:
        """True values of what estimators assume, under their keys, such as `survival`."""
        return {}

    def exploitable_share(self, state: PyTree, year: ArrayLike, f: FleetF) -> ArrayLike:
        """Of the biomass at the start of the year, weighting each age by its share of the top F."""
        return 1.0

    @abc.abstractmethod
    def noise(self, key: PRNGKeyArray) -> PyTree:
        """One year's random draws. They are made ahead, so that procedures all meet the same."""

    @abc.abstractmethod
    def overall_f(self, year: ArrayLike, f: FleetF) -> Float[Array, ""]:
        """The one annual F that is set against FMSY. Doubling `f` doubles it."""

    @abc.abstractmethod
    def catch_at(
        self, state: PyTree, year: ArrayLike, f: FleetF, noise: PyTree
    ) -> Float[Array, "season fleet"]:
        """The catch in tonnes that `advance` would take."""

    @abc.abstractmethod
    def advance(
        self, state: PyTree, year: ArrayLike, f: FleetF, noise: PyTree
    ) -> tuple[PyTree, Truth, Observations]:
        """Fish for a year. Returns the next state, and the year's truth and observations."""

    @abc.abstractmethod
    def reference_points(self, year: ArrayLike, f: FleetF) -> ReferencePoints:
        """Equilibria under that year's biology and selectivity, with the fleet mix of `f`."""


class History(eqx.Module):
    """One replicate, up to the start of its first managed year."""

    stock: Stock
    state: PyTree
    truth: Truth
    observations: Observations
    # True values under the estimators' names, beyond those in `truth` and the reference points.
    quantities: dict[str, Array] = eqx.field(default_factory=dict)
    # Flags that tasks count and report, each named by the end of "N replicates ...".
    warnings: dict[str, Array] = eqx.field(default_factory=dict)


class Sample(eqx.Module):
    """One replicate of a simulation test: data, and the true values of what may be estimated."""

    observations: Observations
    truths: dict[str, Array]
    warnings: dict[str, Array] = eqx.field(default_factory=dict)


class OperatingModel(eqx.Module):
    """A distribution of histories. A new one supplies `history`."""

    @abc.abstractmethod
    def history(self, key: PRNGKeyArray) -> History:
        """Draw one replicate's parameters and past."""

    def sample(self, key: PRNGKeyArray) -> Sample:
        """Draw one replicate's data, with its truths. Series have a year axis."""
        history = self.history(key)
        truth, stock = history.truth, history.stock
        points = stock.reference_points(history.observations.n_years - 1, stock.recent_f)
        truths = {
            "ssb": truth.ssb,
            "biomass": truth.biomass,
            "recruits": truth.recruits,
            "f": truth.f,
            "ssb0": points.ssb0,
            "b0": points.b0,
            "msy": points.msy,
            "ssb_msy": points.ssb_msy,
            "bmsy": points.b_msy,
            "fmsy": points.f_msy,
            "depletion": truth.ssb / points.ssb0,
            "b_bmsy": truth.biomass / points.b_msy,
            "ssb_ssbmsy": truth.ssb / points.ssb_msy,
            "f_fmsy": truth.f / points.f_msy,
        }
        return Sample(history.observations, truths | history.quantities, history.warnings)

    def for_replicate(self, number: ArrayLike) -> "OperatingModel":
        """The model as one replicate has it, where inputs such as deviates are given for each."""
        return self

    def tables(self) -> dict[str, list[dict[str, Any]]]:
        """Rows for the tables that a run writes about this model, such as `imported`."""
        return {}

    def check(self) -> None:
        """Raise `InputError` for a fault that takes computing to find. Called once, untraced."""

    def describe(self) -> dict[str, Any]:
        """Assumed values and simplifications for the report, as plain text and numbers."""
        return {}

    def notes(self) -> list[str]:
        """Sentences about this model that the reader of a result must not miss."""
        return []
