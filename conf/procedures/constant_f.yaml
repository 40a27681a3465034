# FMSY every year, with perfect knowledge
constant_f:
  _target_: mse.procedures.Procedure
  estimator:
    _target_: mse.procedures.Perfect
  rule:
    _target_: mse.procedures.ConstantF
    multiplier: 1.0
  interval: 1
  bounds: {multiplier: [0.0, 3.0]}
