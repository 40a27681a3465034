"""The in-season biomass estimator of Maunder, Aires-da-Silva and Deriso (2008).

The paper's equations, for year y and week w, and where each is:

    1   B[y,w+1] = (1 + G) S B[y,w] + R - delta C[y,w]             dynamics.responses
    2   CPUE[y,w] ~ N(q[y] B[y,w], sigma_cpue^2)                   InSeason.step_nll, "cpue"
        q[y] = mu_q + e[y], where e is AR(1): sigma_q, rho_q       InSeason.step_nll, "catchability"
        B[y,1] = mu_b + e[y], where e is AR(1): sigma_b, rho_b     InSeason.nll

The last two are not numbered there. The print leaves delta out of equation 1, and the Jacobian out
of the biomass penalty. Equation 2's sum over weeks is `dynamics.Squares.about`.
"""

from estimators.in_season.likelihood import InSeason

__all__ = ["InSeason"]
