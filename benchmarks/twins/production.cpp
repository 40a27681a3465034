// Pella-Tomlinson production with several indices. Log depletion is the random effect, which
// keeps its Hessian tridiagonal. The shape must not be 0.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(catches);
  DATA_VECTOR(log_index);  // one element for each value, as are the next three
  DATA_VECTOR(stated_variance);
  DATA_IVECTOR(year_of);
  DATA_IVECTOR(index_of);
  DATA_MATRIX(priors);  // log median and log SD, for r, sigma_proc and sigma_obs
  DATA_SCALAR(shape);
  PARAMETER(log_k);
  PARAMETER(log_r);
  PARAMETER(log_sigma_proc);
  PARAMETER_VECTOR(log_q);
  PARAMETER_VECTOR(log_sigma_obs);
  PARAMETER_VECTOR(log_depletion);

  Type r = exp(log_r), sigma_proc = exp(log_sigma_proc);
  Type nll = -dnorm(log_depletion(0), Type(0), sigma_proc, true);
  for (int year = 1; year < catches.size(); year++) {
    Type before = log_depletion(year - 1);
    Type growth = r * (1 - exp(shape * before)) / shape;
    Type harvest_rate = catches(year - 1) * exp(-log_k - before);
    nll -= dnorm(log_depletion(year), before + log(1 + growth - harvest_rate), sigma_proc, true);
  }
  vector<Type> added_variance = exp(2 * log_sigma_obs);
  for (int n = 0; n < log_index.size(); n++) {
    Type sd = sqrt(stated_variance(n) + added_variance(index_of(n)));
    nll -= dnorm(log_index(n), log_q(index_of(n)) + log_k + log_depletion(year_of(n)), sd, true);
  }
  nll -= dnorm(log_r, priors(0, 0), priors(0, 1), true);
  nll -= dnorm(log_sigma_proc, priors(1, 0), priors(1, 1), true);
  nll -= dnorm(log_sigma_obs, priors(2, 0), priors(2, 1), true).sum();

  Type log_bmsy_k = -log(1 + shape) / shape;
  Type log_msy = log_r - log(1 + shape) + log_k + log_bmsy_k;
  Type log_last_b_bmsy = log_depletion(catches.size() - 1) - log_bmsy_k;
  ADREPORT(log_msy);
  ADREPORT(log_last_b_bmsy);
  return nll;
}
