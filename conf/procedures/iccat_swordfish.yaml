# ICCAT's North Atlantic swordfish procedure: steps in the index
iccat_swordfish:
  _target_: mse.procedures.Procedure
  rule:
    _target_: mse.procedures.IndexSteps
    multiplier: 0.756222283813747  # as its developers tuned it
    tonnes: 12600.0
    ratios: [0.0, 0.5, 0.75, 1.15, 1.25, 1.35, 1.45, 1.55, 1.65, 1.75, 1.85]
    levels: [0.5, 0.75, 1.0, 1.15, 1.25, 1.35, 1.45, 1.55, 1.65, 1.75, 1.85]
    years: 3
  reference_period: [2017, 2019]
  interval: 3
  data_lag: 1
  implementation_lag: 1  # data to 2022 set the TAC for 2025
  bounds: {multiplier: [0.05, 10.0]}
