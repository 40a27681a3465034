"""Fit folders of tables with the production model and with its TMB twin."""

import argparse

import jax
import numpy as np

import mse
from benchmarks import tmb
from benchmarks.fits.production import twin
from estimators.inference.problem import Problem
from estimators.production import Production
from mse.tables import read


def main() -> None:
    """Print both sides' `nll`, and TMB's estimates with the standard errors of their logs."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+")
    parser.add_argument("--shape", type=float, default=1.0)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    likelihood, (library, _) = Production(shape=arguments.shape), tmb.compiled("production")
    for folder in arguments.folders:
        problem = Problem(likelihood, read(likelihood, folder, []))
        start = problem.unpack(problem.start), problem.latent_start(problem.start), problem.data
        theirs = tmb.run_script("estimates.R", {"library": library, "twin": vars(twin(*start))})
        ours = mse.fit(likelihood, folder).fits.iloc[0]
        print(f"{folder}: nll {ours['nll']:.7f} ({ours['status']}); TMB {theirs['nll']:.7f}")
        for name, estimate, se in zip(*map(theirs.get, ("name", "estimate", "se")), strict=True):
            print(f"  {name.removeprefix('log_')}: {np.exp(estimate):.7g}, log SE {se:.5f}")


if __name__ == "__main__":
    main()
