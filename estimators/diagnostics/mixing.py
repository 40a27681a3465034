"""Whether chains have mixed: the rank-normalised measures of Vehtari and others (2021)."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special, stats

Draws = Float[np.ndarray, "chain draw *value"]


class Mixing(NamedTuple):
    """For each value. NaN for one that never changes."""

    r_hat: np.ndarray
    ess_bulk: np.ndarray
    ess_tail: np.ndarray  # the lesser of those of the 5% and 95% quantiles


def mixing(draws: Draws) -> Mixing:
    """Each chain is split in two, so that drift within one shows as well."""
    from numpyro.diagnostics import effective_sample_size, gelman_rubin

    half = draws.shape[1] // 2
    split = np.concatenate([draws[:, :half], draws[:, -half:]])
    with np.errstate(divide="ignore", invalid="ignore"):
        low, middle, high = np.quantile(split, [0.05, 0.5, 0.95], axis=(0, 1))
        bulk, folded = _normal_scores(split), _normal_scores(np.abs(split - middle))
        tails = [effective_sample_size((split <= end).astype(float)) for end in (low, high)]
        r_hat = np.fmax(gelman_rubin(bulk), gelman_rubin(folded))
        sizes = [effective_sample_size(bulk), np.fmin(*tails)]
    # Strongly antithetic draws can make the estimate huge or negative, so it is capped as in Stan.
    total = split.shape[0] * half
    most = total * np.log10(total)
    sizes = [np.where(size < 0, most, np.minimum(size, most)) for size in sizes]
    return Mixing(*(np.where(high > low, measure, np.nan) for measure in (r_hat, *sizes)))


def _normal_scores(draws: Draws) -> Draws:
    ranks = stats.rankdata(draws.reshape(-1, *draws.shape[2:]), axis=0)
    return special.ndtri((ranks - 0.375) / (len(ranks) + 0.25)).reshape(draws.shape)
