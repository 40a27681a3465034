"""An assessment's past, run again through our own equations."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from operating_models.age_structured import past
from operating_models.age_structured.schedules import Numbers
from operating_models.age_structured.stock import AgeStructuredStock, require_viable
from operating_models.stock import History, OperatingModel, Sample
from operating_models.tracing import traced

NAMES = {"ssb0": "Unfished SSB", "ssb_msy": "SSB at MSY", "msy": "MSY"}


class Replay(OperatingModel):
    """First-year numbers, F and recruits are the assessment's. All else follows from them."""

    stock: AgeStructuredStock
    numbers: Numbers
    f: past.PastF
    recruits: Float[Array, " year"]
    index: Float[np.ndarray, "year fleet"]  # the real one
    index_deviate: Float[np.ndarray, " fleet"]  # its last residual, with variance 1
    mismatch: dict[str, float]  # largest relative errors, of `ssb` and of `catch`
    points: dict[str, tuple[float, float]]  # ours and the report's
    version: str
    simplifications: tuple[str, ...]

    def history(self, key: PRNGKeyArray) -> History:
        """Procedures meet the real indices. The future's errors carry on from their last."""
        history = self.simulated(key)
        observations = history.observations.replace(index=jnp.asarray(self.index))
        state = dataclasses.replace(history.state, index_deviate=jnp.asarray(self.index_deviate))
        return dataclasses.replace(history, observations=observations, state=state)

    def sample(self, key: PRNGKeyArray) -> Sample:
        """A simulation test needs new indices in each replicate. They have the real gaps."""
        sample = super().sample(key)
        return dataclasses.replace(sample, observations=self.simulated(key).observations)

    def simulated(self, key: PRNGKeyArray) -> History:
        """The past, with every source simulated."""
        sampling, recruitment = self.stock.sampling, self.stock.recruitment
        sampling = sampling.with_spr0(recruitment.ssb0 / recruitment.r0, key)
        stock = dataclasses.replace(self.stock, sampling=sampling)
        luck = self.recruits[0] / recruitment.expected(stock.in_year(0).ssb(self.numbers))
        state = stock.starting(self.numbers, stock.unfished_numbers().at[:, 0].multiply(luck))
        history = past.run_past(stock, state, self.f, past.past_noise(stock, key), self.recruits)
        seen, absent = history.observations, jnp.isnan(self.index)
        gapped = {
            name: jnp.where(absent, jnp.nan, getattr(seen, name)) for name in ("index", "index_cv")
        }
        return dataclasses.replace(history, observations=seen.replace(**gapped))

    def check(self) -> None:
        if self.stock.drifts:
            require_viable(traced(self.stock))

    def describe(self) -> dict[str, Any]:
        recruitment = self.stock.recruitment
        about: dict[str, Any] = {
            "source": f"Stock Synthesis {self.version}",
            "recruitment": f"{recruitment.curve}, {recruitment.unbiased}-unbiased",
            "steepness": recruitment.steepness,
            "sigma_r": recruitment.sigma,
            "rho_r": recruitment.rho,
            "largest relative mismatch in SSB": self.mismatch["ssb"],
            "largest relative mismatch in catch": self.mismatch["catch"],
        }
        for name, (ours, theirs) in self.points.items():
            about |= {NAMES[name]: ours, f"{NAMES[name]} in the report": theirs}
        about |= {f"simplification {n}": text for n, text in enumerate(self.simplifications, 1)}
        return about | self.stock.trials.describe()

    def notes(self) -> list[str]:
        compared = "".join(
            f" {NAMES[name]} is {ours:,.0f} against the report's {theirs:,.0f}."
            for name, (ours, theirs) in self.points.items()
        )
        return [
            f"The replay of Stock Synthesis is within {100 * self.mismatch['ssb']:.2g}% of its SSB "
            f"and {100 * self.mismatch['catch']:.2g}% of its catch in every year.{compared}",
            f"Simplified from Stock Synthesis: {'. '.join(self.simplifications)}.",
        ]


@eqx.filter_jit
def exact(replay: Replay) -> dict[str, Any]:
    """SSB, catch, indices and reference points of a replay whose indices have no error."""
    stock = replay.stock
    noise = past.past_noise(stock, jax.random.key(0))
    state = stock.starting(replay.numbers)
    history = past.run_past(stock, state, replay.f, noise, replay.recruits)
    points = stock.reference_points(stock.history_years - 1, stock.recent_f)
    series = {"ssb": history.truth.ssb, "catch": history.truth.catch}
    return vars(points) | series | {"index": history.observations.index}
