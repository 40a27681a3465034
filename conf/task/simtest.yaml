# Measure an estimator's bias against a known truth
_target_: mse.tasks.simtest.simtest
