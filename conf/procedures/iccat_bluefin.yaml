# Modelled on the shape of ICCAT's bluefin rule
iccat_bluefin:
  _target_: mse.procedures.Procedure
  rule:
    _target_: mse.procedures.IndexRatio
    multiplier: 1.0
    threshold: 1.0
    years: 3
  limits: {up: 0.2, down: 0.35}
  interval: 3
  data_lag: 1  # the last index is two years before the TAC's first year
  bounds: {multiplier: [0.05, 3.0], threshold: [0.2, 3.0]}
