# No fishing: the most that the stock can recover
no_catch:
  _target_: mse.procedures.Procedure
  rule:
    _target_: mse.procedures.Constant
    multiplier: 0.0
