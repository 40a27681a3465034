# A harvest rate, revised after a quarter; needs om.seasons=4
in_season_rate:
  _target_: mse.procedures.Procedure
  estimator:
    preset: in_season
  rule:
    _target_: mse.procedures.HarvestRate
    multiplier: 0.7  # of the recent harvest rate
  interval: 1
  revise_after_months: 3
  bounds: {multiplier: [0.05, 3.0]}
