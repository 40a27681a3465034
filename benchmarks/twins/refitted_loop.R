# An age-structured stock under a ramp whose delay-difference model is refitted every cycle.
source("common.R")
inputs <- read_inputs()
load_twin(inputs$library)
stock <- inputs$stock
assumed <- inputs$assumed

beverton_holt <- function(depletion, h) 4 * h * depletion / (1 - h + (5 * h - 1) * depletion)
lognormal <- function(normal, sd) exp(sd * normal - sd^2 / 2)
recruits_needed <- function(f) (1 - assumed$rho * assumed$survival * exp(-f)) * (1 - assumed$survival * exp(-f))
equilibrium <- function(f) {
  h <- assumed$steepness
  (4 * h * recruits_needed(0) / recruits_needed(f) - 1 + h) / (5 * h - 1)
}

# Each refit starts from the last one's parameters and deviates, as ours does.
assess <- function(catch, index, last) {
  start <- last$parameters
  if (is.null(start)) {
    b0 <- 8 * max(catch)
    start <- list(
      log_b0 = log(b0), steepness = assumed$steepness, log_q = mean(log(index)) - log(0.6 * b0),
      log_sigma_obs = log(0.22), log_sigma_proc = log(0.22)
    )
  }
  fitted <- fit_twin(list(
    data = list(
      effort = catch / index, log_cpue = log(index), survival = assumed$survival, rho = assumed$rho,
      bias_correction = 1, first_deviates = c(last$deviates, numeric(length(catch) - length(last$deviates)))
    ),
    parameters = start, has_solver = TRUE, held = list(steepness = 1),
    lower = list(log_sigma_obs = log(inputs$smallest_sd), log_sigma_proc = log(inputs$smallest_sd))
  ), basename(inputs$library))
  best <- fitted$optimum$par
  reported <- fitted$model$report(best)
  list(
    parameters = fitted$model$env$parList(best, best), deviates = reported$deviates,
    depletion = reported$next_depletion
  )
}

advise <- function(assessment, last) {
  f_msy <- optimize(function(f) -expm1(-f) * equilibrium(f), c(0, 3), maximum = TRUE, tol = 1e-8)$maximum
  ramp <- inputs$ramp
  status <- assessment$depletion / equilibrium(f_msy)
  level <- approx(c(ramp$limit, ramp$trigger), c(ramp$floor, ramp$target), status, rule = 2)$y
  wanted <- -exp(assessment$parameters$log_b0) * assessment$depletion * expm1(-level * f_msy)
  max(min(wanted, last * (1 + inputs$limits$up)), last * (1 - inputs$limits$down))
}

manage <- function(own) {
  by_fleet <- stock$selectivity * own$recent_f
  by_fleet <- by_fleet / max(colSums(by_fleet))
  pattern <- colSums(by_fleet)
  numbers <- own$numbers
  deviate <- own$deviate
  catch <- own$past_catch
  index <- own$past_index
  tac <- mean(tail(catch, inputs$reference_years))
  assessment <- NULL
  taken <- numeric(length(own$index_normal))
  mean_weight <- function(f) numbers * stock$weight * -expm1(-stock$m - f * pattern) / (stock$m + f * pattern)
  for (year in seq_along(taken)) {
    if ((year - 1) %% inputs$interval == 0) {
      assessment <- assess(catch, index, assessment)
      tac <- advise(assessment, tac)
    }
    excess <- function(f) f * sum(pattern * mean_weight(f)) - tac
    f <- if (excess(stock$max_f) < 0) stock$max_f else uniroot(excess, c(0, stock$max_f), tol = 1e-12)$root
    fleet_catch <- f * drop(by_fleet %*% mean_weight(f))
    taken[year] <- sum(fleet_catch)
    catch <- c(catch, sum(fleet_catch * lognormal(own$catch_normal[year, ], stock$catch_sd)))
    abundance <- sum(stock$selectivity[1, ] * mean_weight(f))
    index <- c(index, stock$q * abundance * lognormal(own$index_normal[year], stock$index_sd))
    survivors <- numbers * exp(-stock$m - f * pattern)
    numbers <- c(0, head(survivors, -2), sum(tail(survivors, 2)))
    deviate <- stock$rho * deviate + sqrt(1 - stock$rho^2) * own$recruitment_normal[year]
    expected <- stock$r0 * beverton_holt(sum(stock$fecundity * numbers) / stock$ssb0, stock$steepness)
    numbers[1] <- expected * lognormal(deviate, stock$sigma)
  }
  taken
}

invisible(manage(inputs$replicates[[1]]))  # untimed: R compiles on first use
began <- processor_seconds()
catch <- lapply(inputs$replicates, manage)
write_outputs(list(seconds = processor_seconds() - began, catch = catch))
