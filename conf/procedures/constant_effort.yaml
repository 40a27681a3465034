# The recent effort, every year
constant_effort:
  _target_: mse.procedures.Procedure
  rule:
    _target_: mse.procedures.Constant
    multiplier: 1.0
  advice: effort
  bounds: {multiplier: [0.0, 10.0]}
