# In-season cross-validation against the true forecast error
_target_: mse.studies.in_season_error.InSeasonError
om:
  preset: epo_yellowfin
  seasons: 12
  observe:
    biomass: {cv: 0.0}  # so that cross-validation and forecast have the same target
