"""The numerics behind the checks of a fit and of a sampler, for any estimator."""
