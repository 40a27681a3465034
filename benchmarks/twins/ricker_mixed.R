# The Ricker mixed model by nlme, for each stock_recruit.csv: a random log slope, and each stock's own
# density dependence and variance.
source("common.R")
library(nlme)

answer <- function(file) {
  rows <- read.csv(file, stringsAsFactors = TRUE)
  rows$log_ratio <- log(rows$recruits * rows$spr0 / rows$ssb)
  rows$share <- rows$ssb / ave(rows$ssb, rows$stock)
  model <- lme(
    log_ratio ~ stock:share, rows, ~ 1 | stock, weights = varIdent(form = ~ 1 | stock), method = "ML",
    control = lmeControl(niterEM = 200, msMaxIter = 500)
  )
  stocks <- levels(rows$stock)
  relative_sd <- coef(model$modelStruct$varStruct, unconstrained = FALSE, allCoef = TRUE)
  list(nll = -as.numeric(logLik(model)), estimate = lapply(list(
    mean_log_slope = fixef(model)[1],
    sd_log_slope = sqrt(getVarCov(model)[1, 1]),
    beta = -fixef(model)[-1] / tapply(rows$ssb, rows$stock, mean),
    sigma = model$sigma * relative_sd[stocks],
    log_slope = coef(model)[stocks, 1]
  ), function(values) I(as.numeric(values))))
}

write_outputs(list(answers = lapply(read_inputs()$files, answer)))
