"""The yearly series of one replicate, which the closed loop gives and the statistics read."""

from jaxtyping import Array, Float

Series = dict[str, Float[Array, " year"]]

INDEX_PREFIX = "index:"
WARNING_PREFIX = "warning:"
# True, observed, estimated, advised and taken, in the order of the trajectories table.
TRACKED = (
    "ssb",
    "ssb_ssbmsy",
    "depletion",
    "dynamic_depletion",
    "f_fmsy",
    "biomass",
    "observed_catch",
    "index",
    "estimated_biomass",
    "estimated_b_bmsy",
    "rule_advice",
    "tac",
    "effort",
    "catch",
)
# The series that the summary's statistics count, so every replicate keeps them.
EVENTS = ("status", "kobe", "below_limit", "assessed")
