"""Sample any problem's posterior with NumPyro's NUTS, a block of iterations at a time."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from estimators.inference.fitting import Fit
from estimators.inference.optimiser import Vector
from estimators.inference.problem import Problem
from estimators.inference.whitening import Whitening, locate, potential, whitening
from operating_models.errors import require_range

DENSE_UP_TO = 12  # parameters whose covariance a short warm-up can learn
# Any first step is taken from an energy this high, which spares compiling the density once more.
UNKNOWN_ENERGY = 1e10


class Sampling(eqx.Module):
    """How long to sample. `warmup` and `draws` are for each chain."""

    chains: int = 4
    warmup: int = 500
    draws: int = 1000
    target_acceptance: float = 0.9
    max_depth: int = 10

    def __check_init__(self) -> None:
        require_range("chains", self.chains, 1, 1024)
        require_range("warmup", self.warmup, 20, 100_000)
        require_range("draws", self.draws, 10, 1_000_000)
        require_range("target_acceptance", self.target_acceptance, 0, 1, above=True, below=True)
        require_range("max_depth", self.max_depth, 1, 15)


class Chain(NamedTuple):
    """All that carries a chain from one block to the next."""

    frame: Whitening
    state: Any  # NumPyro's


class Iteration(NamedTuple):
    """One draw, or several along leading axes. The statistics have ArviZ's names."""

    working: Vector
    states: Any
    statistics: dict[str, Array]


def begin(problem: Problem, fit: Fit, sampling: Sampling, key: PRNGKeyArray) -> Chain:
    """A chain that starts at a draw from the Laplace approximation."""
    frame = whitening(problem, fit)
    return Chain(frame, _kernel(problem, frame, sampling, key)[0])


def advance(
    problem: Problem, chain: Chain, sampling: Sampling, count: int
) -> tuple[Chain, Iteration]:
    """The next `count` iterations. The first `sampling.warmup` of a chain are not draws."""
    kernel = _kernel(problem, chain.frame, sampling, jax.random.key(0))[1]

    def step(state: Any, _: None) -> tuple[Any, Iteration]:
        state = kernel(state)
        working, states = locate(problem, chain.frame, state.z)[:2]
        statistics = {
            "diverging": state.diverging,
            "energy": state.energy,
            "n_steps": state.num_steps,
            "acceptance_rate": state.accept_prob,
            "step_size": state.adapt_state.step_size,
        }
        return state, Iteration(working, states, statistics)

    state, iterations = jax.lax.scan(step, chain.state, length=count)
    return chain._replace(state=state), iterations


def _kernel(
    problem: Problem, frame: Whitening, sampling: Sampling, key: PRNGKeyArray
) -> tuple[Any, Any]:
    """NumPyro's first state, and its transition, which works only once that has been made."""
    from numpyro.infer.hmc import hmc
    from numpyro.infer.util import ParamInfo

    parameter_key, effect_key, chain_key = jax.random.split(key, 3)
    point = {"parameters": jax.random.normal(parameter_key, frame.centre.shape)}
    if frame.latent is not None:
        point["effects"] = jax.random.normal(effect_key, frame.latent.shape)
    initialise, transition = hmc(functools.partial(potential, problem, frame))
    state = initialise(
        ParamInfo(point, jnp.asarray(UNKNOWN_ENERGY), jax.tree.map(jnp.zeros_like, point)),
        sampling.warmup,
        step_size=0.05,
        dense_mass=[("parameters",)] if len(frame.centre) <= DENSE_UP_TO else [],
        target_accept_prob=sampling.target_acceptance,
        trajectory_length=None,
        max_tree_depth=sampling.max_depth,
        rng_key=jax.random.key_data(chain_key),  # plain numbers, which can leave the device
    )
    return state, transition
