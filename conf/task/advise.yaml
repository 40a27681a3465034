# Run a procedure on your tables, and set the TAC
_target_: mse.tasks.advise.advise
