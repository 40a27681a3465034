# The recent catch, every year
constant_catch:
  _target_: mse.procedures.Procedure
  rule:
    _target_: mse.procedures.Constant
    multiplier: 1.0
  bounds: {multiplier: [0.0, 5.0]}
