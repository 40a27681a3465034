# CATCHEM: numbers and F at age, from catches, ages and indices
_target_: estimators.catch_at_age.CatchAtAge
variant: default
