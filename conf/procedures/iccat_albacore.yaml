# Modelled on ICCAT's North Atlantic albacore rule
iccat_albacore:
  _target_: mse.procedures.Procedure
  estimator:
    preset: delay_difference
    use_recruit_index: false
    steepness: 0.8
    bias_correction: true  # its curve gives mean recruitment, as the presets' does
  rule:
    _target_: mse.procedures.Ramp
    limit: 0.4
    trigger: 1.0
    floor: 0.1
    target: 0.8
  limits:
    up: 0.25
    down: 0.2
    threshold: 1.0  # change is limited only while B > BMSY
    cap: 1.5  # our stand-in for 50,000 t, as a multiple of the recent catch
  interval: 3
  bounds: {target: [0.1, 3.0], trigger: [0.7, 2.5], limit: [0.0, 0.6], floor: [0.0, 0.5]}
