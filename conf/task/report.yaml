# Gather a sweep or a split run into one table and report.
_target_: mse.tasks.report.report
