# This year's biomass and TAC from its first weeks' catch rates
_target_: estimators.in_season.InSeason
variant: default
dynamics: depletion
growth: 0.02
survival: 0.985
