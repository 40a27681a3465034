# Yield and risk that each estimator gives away in closed loop
_target_: mse.studies.cost_of_bias.CostOfBias
om: {preset: atlantic_bigeye, history_years: 30}
procedures:
  delay_difference: delay_difference_ramp
  catch_at_age: catch_at_age_ramp
  steepness: steepness_ramp
  in_season: in_season_rate
  two_compartment: two_compartment_ramp
