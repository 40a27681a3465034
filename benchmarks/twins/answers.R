# Fit each twin as closely as can be, and give its estimates and any log biomass with standard errors.
source("common.R")
inputs <- read_inputs()
load_twin(inputs$library)

answer <- function(twin) {
  fitted <- fit_twin(twin, basename(inputs$library))
  model <- fitted$model
  best <- fitted$optimum$par
  free <- best > fitted$lower & best < fitted$upper
  # nlminb stops a little short, so Newton's method finishes.
  for (step in 1:3) best[free] <- best[free] - solve(fitted$hessian[free, free], model$gr(best)[free])
  stopifnot(max(abs(model$gr(best)[free])) < 1e-6, best >= fitted$lower, best <= fitted$upper)
  hessian <- optimHess(best, model$fn, model$gr, control = list(ndeps = rep(1e-4, length(best))))
  # A value on its bound counts as known, as in our standard errors.
  hessian[!free, ] <- hessian[, !free] <- 0
  diag(hessian)[!free] <- 1e12
  nll <- as.numeric(model$fn(best))
  report <- sdreport(model, best, hessian)
  stopifnot(report$pdHess)
  rows <- summary(report, c("fixed", if (length(twin$random)) "random"))
  rows[which(!free), 2] <- 0
  rows <- rows[rownames(rows) %in% c(names(best), "log_biomass"), ]
  by_name <- function(values) lapply(split(unname(values), rownames(rows)), I)
  list(nll = nll, estimate = by_name(rows[, 1]), se = by_name(rows[, 2]))
}

write_outputs(list(answers = lapply(inputs$twins, answer)))
