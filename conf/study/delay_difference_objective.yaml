# The printed objective, a variance ratio or Laplace; a recruit index
_target_: mse.studies.delay_difference_objective.DelayDifferenceObjective
om: atlantic_bigeye
