# Reading the benchmark's inputs, and fitting a TMB model the usual way.
suppressMessages(library(TMB))

decode <- function(node) {
  if (!is.list(node)) return(node)
  if (!"array_shape" %in% names(node)) return(lapply(node, decode))
  values <- vapply(node$values, as.numeric, 0)
  if (length(node$array_shape) > 1) array(values, unlist(node$array_shape)) else values
}

read_inputs <- function() decode(jsonlite::read_json(commandArgs(TRUE)[1]))

write_outputs <- function(outputs) {
  jsonlite::write_json(outputs, commandArgs(TRUE)[2], digits = NA, na = "null", auto_unbox = TRUE)
}

load_twin <- function(library) {
  dyn.load(dynlib(library))
  # For a template with its own solver, a narrow band is factored faster on the tape than by Eigen.
  invisible(config(tmbad.atomic_sparse_log_determinant = 0, DLL = basename(library)))
}

processor_seconds <- function() sum(proc.time()[c("user.self", "sys.self")])

# Tape, optimise, and invert the Hessian: our fit also ends with the parameters' covariance.
fit_twin <- function(twin, dll) {
  random <- unlist(twin$random)
  held <- lapply(twin$held, function(flags) factor(ifelse(flags == 1, NA, seq_along(flags))))
  has_solver <- isTRUE(twin$has_solver)
  # Checking the order would run the solver once more.
  model <- MakeADFun(
    twin$data, twin$parameters, map = held, random = random, DLL = dll, silent = TRUE,
    checkParameterOrder = !has_solver
  )
  bounds <- function(given, otherwise) {
    ends <- rep(otherwise, length(model$par))
    for (name in names(given)) ends[names(model$par) == name] <- given[[name]]
    ends
  }
  lower <- bounds(twin$lower, -Inf)
  upper <- bounds(twin$upper, Inf)
  optimum <- suppressWarnings(nlminb(
    model$par, model$fn, model$gr, lower = lower, upper = upper,
    control = list(eval.max = 5000, iter.max = 5000)
  ))
  hessian <- if (is.null(random) && !has_solver) model$he(optimum$par) else optimHess(optimum$par, model$fn, model$gr)
  covariance <- tryCatch(solve(hessian), error = function(failure) NULL)
  list(model = model, optimum = optimum, hessian = hessian, covariance = covariance, lower = lower, upper = upper)
}
