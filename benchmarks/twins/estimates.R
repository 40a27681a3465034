# Fit one twin, and give its estimates with their standard errors.
source("common.R")
inputs <- read_inputs()
load_twin(inputs$library)
fitted <- fit_twin(inputs$twin, basename(inputs$library))
report <- sdreport(fitted$model, fitted$optimum$par, fitted$hessian)
rows <- summary(report, c("fixed", "report"))
write_outputs(list(nll = fitted$optimum$objective, name = rownames(rows), estimate = rows[, 1], se = rows[, 2]))
