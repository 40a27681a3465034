"""Restart from scattered values: is the optimum the best that can be found?"""

import jax
import numpy as np
import pandas as pd

from estimators.inference.status import NAMES
from mse.diagnostics.diagnosed_fit import DiagnosedFit
from mse.diagnostics.finding import Finding, judged
from mse.diagnostics.settings import Diagnostics

SAME_NLL = 0.01
BETTER_REMEDY = (
    "The fit is at a local optimum, so its estimates are not the best. Fix a poorly determined "
    "parameter or give it a prior, and run this check again."
)
LOST_REMEDY = "Lower diagnostics.jitter_sd, or raise diagnostics.jitters."


def jitter(diagnosed: DiagnosedFit, settings: Diagnostics) -> Finding:
    """A restart that beats the fit is a failure, whether or not it converged."""
    start, cases = np.asarray(diagnosed.problem.start), {}
    for number in range(settings.jitters):
        normal = np.asarray(jax.random.normal(diagnosed.key("jitter", number), start.shape))
        cases[str(number)] = diagnosed.request(start=start + settings.jitter_sd * normal)
    refits = diagnosed.refit("jitter", cases)
    excess = np.array([refit.nll for refit in refits]) - diagnosed.outcome.fit.nll
    same, better = int(np.sum(np.abs(excess) <= SAME_NLL)), int(np.sum(excess < -SAME_NLL))
    gain = max(0.0, -np.nanmin(excess, initial=0.0))
    text = f"{same} of {len(refits)} restarts return to the optimum, and "
    text += f"{better} beat it, by up to {gain:.3g} in nll." if better else "none beats it."
    statuses = [NAMES[int(refit.status)] for refit in refits]
    rows = pd.DataFrame({"restart": range(len(refits)), "excess_nll": excess, "status": statuses})
    return Finding(
        judged(not better if better or same else None),
        text,
        BETTER_REMEDY if better else LOST_REMEDY,
        {"jitter_share_same": {"nll": same / len(refits)}, "jitter_gain": {"nll": gain}},
        {"jitter": rows},
    )
