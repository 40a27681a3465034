// The default two-compartment model on quarterly catches, its states integrated out by Laplace.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_MATRIX(log_catch);  // quarter by gear, as a share of K
  DATA_IMATRIX(fishing);
  DATA_IMATRIX(in_use);    // from a gear's first catch to its last
  DATA_VECTOR(outside);    // as a share of K
  DATA_SCALAR(q);
  DATA_SCALAR(logit_local);
  DATA_SCALAR(sigma_local);
  DATA_SCALAR(sigma_initial);
  DATA_MATRIX(priors);     // median and log SD of r, t12 and sigma_proc
  PARAMETER(log_r);
  PARAMETER(log_t12);
  PARAMETER(log_t21);
  PARAMETER(log_sigma_proc);
  PARAMETER_VECTOR(log_sigma_f);
  PARAMETER_VECTOR(log_sigma_catch);
  PARAMETER_MATRIX(quarter_shift);
  PARAMETER_MATRIX(log_biomass);  // local and immigrant, at the edges of the quarters
  PARAMETER_MATRIX(log_f);

  Type r = exp(log_r), t12 = exp(log_t12), t21 = exp(log_t21), sigma_proc = exp(log_sigma_proc);
  vector<Type> sigma_f = exp(log_sigma_f), sigma_catch = exp(log_sigma_catch);
  vector<Type> x1 = log_biomass.col(0), x2 = log_biomass.col(1);
  vector<Type> n1 = exp(x1), n2 = exp(x2);

  Type nll = -dnorm(log_r, log(priors(0, 0)), priors(0, 1), true);
  nll -= dnorm(log_t12, log(priors(1, 0)), priors(1, 1), true);
  nll -= dnorm(log_sigma_proc, log(priors(2, 0)), priors(2, 1), true);
  nll -= dnorm(log(n1(0) + n2(0)), Type(0), sigma_initial, true);
  nll -= dnorm(vector<Type>(x1 - x2), logit_local, sigma_local, true).sum();

  for (int t = 0; t < log_catch.rows(); t++) {
    Type log_mean = log((n1(t) + n2(t) + n1(t + 1) + n2(t + 1)) / 2), f = 0;
    for (int g = 0; g < log_catch.cols(); g++) {
      if (t > 0 && in_use(t, g) && in_use(t - 1, g))
        nll -= dnorm(log_f(t, g), log_f(t - 1, g), sigma_f(g), true);
      if (!fishing(t, g)) continue;
      Type own = log_f(t, g);
      if (t % 4) own += quarter_shift(t % 4 - 1, g);
      nll -= dnorm(log_catch(t, g), own + log_mean, sigma_catch(g), true);
      f += exp(own);
    }
    Type net = r - t12 - f;
    Type local = x1(t) + net - r * (n1(t) + 2 * (1 - q) * n2(t));
    Type immigrant = x2(t) + net - r * (n2(t) + 2 * q * n1(t)) + t21 * outside(t) / n2(t);
    nll -= dnorm(x1(t + 1), local, sigma_proc, true);
    nll -= dnorm(x2(t + 1), immigrant, sigma_proc, true);
  }
  return nll;
}
