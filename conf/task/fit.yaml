# Fit an estimator to your tables
_target_: mse.tasks.fit.fit
