# Modelled on IOTC's skipjack rule
iotc_skipjack:
  _target_: mse.procedures.Procedure
  estimator:
    _target_: mse.procedures.Shortcut  # the measure reads a full assessment
    sd: 0.2
    autocorrelation: 0.7
  rule:
    _target_: mse.procedures.Ramp
    indicator: depletion
    base: f_40
    limit: 0.1
    trigger: 0.4
    floor: 0.0
    target: 1.0
  limits:
    cap: 2.0  # our stand-in for 900,000 t, as a multiple of the recent catch
    up: 0.3
    down: 0.3
    order: cap_then_change
  interval: 3
  bounds: {target: [0.05, 5.0], trigger: [0.25, 0.8], limit: [0.0, 0.2]}
