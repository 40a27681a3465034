# Measure an estimator's bias on an operating model
_target_: mse.tasks.simtest.simtest
