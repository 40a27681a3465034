# How often steepness is estimated at 1; the meta-analysis
_target_: mse.studies.steepness_bias.SteepnessBias
om: atlantic_bigeye
