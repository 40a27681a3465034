_target_: mse.tasks.mse.evaluate
