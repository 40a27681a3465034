# Modelled on the shape of WCPFC's skipjack rule, on effort
wcpfc_skipjack:
  _target_: mse.procedures.Procedure
  estimator:
    _target_: mse.procedures.Shortcut
    sd: 0.2
    autocorrelation: 0.7
  rule:
    _target_: mse.procedures.Piecewise
    indicator: dynamic_depletion
    base: recent
    multiplier: 1.0
    # Floor, ramp, plateau, ramp, ceiling. The corners are ours.
    statuses: [0.1, 0.3, 0.45, 0.7]
    levels: [0.2, 1.0, 1.0, 1.4]
  limits: {up: 0.1, down: 0.1}
  advice: effort
  interval: 3
  bounds: {multiplier: [0.05, 5.0]}
