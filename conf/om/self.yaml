# The estimator's own model, at its paper's size
_target_: mse.truths.own.Own
