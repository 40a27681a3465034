# Modelled on IOTC's bigeye rule
iotc_bigeye:
  _target_: mse.procedures.Procedure
  estimator:
    preset: delay_difference
    use_recruit_index: false
    steepness: 0.8
    bias_correction: true  # its curve gives mean recruitment, as the presets' does
  percentile: 0.4
  rule:
    _target_: mse.procedures.Ramp
    indicator: depletion
    base: msy_rate
    limit: 0.1
    trigger: 0.4
    floor: 0.0
    target: 3.718  # tuned for Indian Ocean bigeye
  limits: {up: 0.15, down: 0.15}
  interval: 3
  bounds: {target: [0.1, 10.0], trigger: [0.25, 0.8], limit: [0.0, 0.2]}
