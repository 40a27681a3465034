# Ricker and Beverton-Holt curves, and steepness among stocks
_target_: estimators.steepness.Steepness
curves: [beverton_holt, ricker]
ar1: false
