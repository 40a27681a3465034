# Tune procedures to a target, or by gradient under limits
_target_: mse.tasks.tune.tune
