"""How thorough the checks are."""

from typing import Literal

import equinox as eqx

from operating_models.errors import InputError, require_range

Check = Literal[
    "retrospective", "hindcast", "runs_test", "one_step_ahead", "jitter", "profile", "bootstrap"
]


class Diagnostics(eqx.Module):
    """The keys under `diagnostics`. The bootstrap's count is the run's `replicates`."""

    peels: int = 5  # also the years that a hindcast predicts
    horizon: int = 1  # years ahead that it predicts them
    rho_limits: tuple[float, ...] = (-0.15, 0.2)  # Hurtado-Ferro and others', for long lives
    jitters: int = 10
    jitter_sd: float = 0.5  # on the working scale, which is logarithmic for most parameters
    profiles: tuple[str, ...] | None = None  # by default, the first few scalar parameters
    profile_points: int = 10
    skip: tuple[Check, ...] = ()

    def __check_init__(self) -> None:
        require_range("peels", self.peels, 1, 100)
        require_range("horizon", self.horizon, 1, 20)
        require_range("jitters", self.jitters, 1, 10_000)
        require_range("jitter_sd", self.jitter_sd, 0, 10, above=True)
        require_range("profile_points", self.profile_points, 4, 1000)
        if len(self.rho_limits) != 2 or not self.rho_limits[0] < 0 < self.rho_limits[1]:
            raise InputError(
                f"diagnostics.rho_limits is {list(self.rho_limits)}; give a negative and a "
                "positive limit, such as [-0.22,0.3] for a short-lived stock."
            )
