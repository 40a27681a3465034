"""An assessment's past, run again through our own equations."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from mse.truths.imported.assessment import last_year
from mse.truths.imported.comparison import Account, fields_of
from operating_models.age_structured import past
from operating_models.age_structured.schedules import Numbers
from operating_models.age_structured.stock import AgeStructuredStock, require_viable
from operating_models.stock import FleetF, History, OperatingModel, ReferencePoints, Sample
from operating_models.tracing import traced


class AssessedStock(AgeStructuredStock):
    """Reference points are the future's, even for a past whose biology was different."""

    def reference_points(self, year: ArrayLike, f: FleetF) -> ReferencePoints:
        future = dataclasses.replace(self, schedules=last_year(self.schedules))
        return AgeStructuredStock.reference_points(future, year, f)


class Past(eqx.Module):
    """An assessment's first-year numbers, F and recruits. All else follows from them."""

    numbers: Numbers
    f: past.PastF
    recruits: Array
    unfished: Numbers | None = None  # None is the equilibrium, with the first year's recruits

    def run(self, stock: AgeStructuredStock, key: PRNGKeyArray) -> History:
        """The history, with every source of data simulated."""
        unfished = self.unfished
        if unfished is None:
            on_curve = stock.recruitment.expected(stock.in_year(0).ssb(self.numbers))
            unfished = stock.unfished_numbers().at[:, 0].multiply(self.recruits[0].sum() / on_curve)
        state = stock.starting(self.numbers, unfished)
        return past.run_past(stock, state, self.f, past.past_noise(stock, key), self.recruits)


def exact(
    stock: AgeStructuredStock, known: Past
) -> tuple[dict[str, Array], Float[Array, "year fleet"]]:
    """The fields of the true past, and the indices of a stock that is observed without error."""
    history = known.run(stock, jax.random.key(0))
    return fields_of(history.truth), jnp.asarray(history.observations.index)


class Replay(OperatingModel):
    """An operating model conditioned on an assessment. Every replicate has the same past."""

    stock: AgeStructuredStock
    past: Past
    catch: Float[np.ndarray, "year season fleet"]  # the real ones
    index: Float[np.ndarray, "year fleet"]
    index_deviate: Float[np.ndarray, " fleet"]  # the last residual, with variance 1
    account: Account

    @property
    def mismatch(self) -> dict[str, float]:
        """The largest relative errors of the replay, in `ssb` and in `catch`."""
        return self.account.mismatch

    def history(self, key: PRNGKeyArray) -> History:
        """Procedures meet the real data. The indices' future errors carry on from their last."""
        history = self.simulated(key)
        real = {"catch": jnp.asarray(self.catch), "index": jnp.asarray(self.index)}
        state = dataclasses.replace(history.state, index_deviate=jnp.asarray(self.index_deviate))
        return dataclasses.replace(
            history, observations=history.observations.replace(**real), state=state
        )

    def sample(self, key: PRNGKeyArray) -> Sample:
        """A simulation test needs new data in each replicate. Its indices have the real gaps."""
        sample = super().sample(key)
        return dataclasses.replace(sample, observations=self.simulated(key).observations)

    def simulated(self, key: PRNGKeyArray) -> History:
        """The past, with every source simulated."""
        sampling, recruitment = self.stock.sampling, self.stock.recruitment
        sampling = sampling.with_spr0(recruitment.ssb0 / recruitment.r0, key)
        history = self.past.run(dataclasses.replace(self.stock, sampling=sampling), key)
        seen, absent = history.observations, jnp.isnan(self.index)
        gapped = {
            name: jnp.where(absent, jnp.nan, getattr(seen, name)) for name in ("index", "index_cv")
        }
        return dataclasses.replace(history, observations=seen.replace(**gapped))

    def check(self) -> None:
        if self.stock.drifts:
            require_viable(traced(self.stock))

    def tables(self) -> dict[str, list[dict[str, Any]]]:
        return {"imported": [row._asdict() for row in self.account.rows]}

    def describe(self) -> dict[str, Any]:
        recruitment, source = self.stock.recruitment, self.account.source
        form = getattr(recruitment, "form", recruitment.curve)
        about = {
            "source": f"{source.program} {source.version}".strip(),
            "recruitment": f"{form}, {recruitment.unbiased}-unbiased",
            "steepness": recruitment.steepness,
            "sigma_r": recruitment.sigma,
            "rho_r": recruitment.rho,
        }
        return about | self.account.describe() | self.stock.trials.describe()

    def notes(self) -> list[str]:
        return self.account.notes()
