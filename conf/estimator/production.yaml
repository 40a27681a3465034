# State-space surplus production, fitted to catches and abundance indices
_target_: estimators.production.Production
shape: schaefer
