"""CATCHEM, the catch-at-age model of Porch and Turner.

The equations of their appendix, for age a, year y, fleet g and selectivity block b, and the
function that holds each. Two are printed with the number 4.

    (1)   N[a,y] = N[a-1,y-1] exp(-Z[a-1,y-1]),                    population.project
          from the first year's numbers and each year's recruits
    (2)   the plus group also keeps its own survivors              population.project
    (3)   C[a,y,g] = F[a,y,g] / Z[a,y] N[a,y] (1 - exp(-Z[a,y]))   population.expect, at F[y,g] = 1
    (4)   F[a,y,g] = F[y,g] S[a,b(y),g]                            population.project
    (4)   I[y,g] = q[g] sum over a of S N h                        population.expect, at q = 1
    (5)   the objective, a sum of three terms:                     objective.objective
              normal total catches                                 objective.catch_nll
              lognormal indices                                    objective.index_residuals
              multinomial ages                                     objective.ages_nll

Two more have no number:

    q = exp(mean over y of ln(I / D)), D being the sum in I        objective.log_catchability
    a restart is from each parameter times exp(0.5 lambda)         restarts.restart

docs/estimators/catch-at-age.md lists our departures from them.
"""

from estimators.catch_at_age.likelihood import CatchAtAge

__all__ = ["CatchAtAge"]
