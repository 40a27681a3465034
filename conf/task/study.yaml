# Run a named study; study=NAME alone is enough.
_target_: mse.tasks.study.study
