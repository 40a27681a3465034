# Check a fit: peels, hindcasts, residuals, profiles, a bootstrap
_target_: mse.tasks.diagnose.diagnose
