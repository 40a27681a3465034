# Means of random walks.
_target_: toy_task.toy
