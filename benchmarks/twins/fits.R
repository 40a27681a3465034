# Fit each replicate's twin, and time all of them.
source("common.R")
inputs <- read_inputs()
load_twin(inputs$library)
fit_one <- function(twin) {
  tryCatch(fit_twin(twin, basename(inputs$library))$optimum$objective, error = function(failure) {
    message(conditionMessage(failure))
    NA_real_
  })
}
invisible(fit_twin(inputs$twins[[1]], basename(inputs$library)))  # untimed: R compiles on first use
began <- processor_seconds()
nll <- vapply(inputs$twins, fit_one, 0)
write_outputs(list(seconds = processor_seconds() - began, nll = as.list(nll)))
