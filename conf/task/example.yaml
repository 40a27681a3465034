# Write simulated input tables for an estimator, to copy from
_target_: mse.tasks.example.example
