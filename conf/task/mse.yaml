# Compare management procedures in closed loop
_target_: mse.tasks.mse.evaluate
