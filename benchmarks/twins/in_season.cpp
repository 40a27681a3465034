// The in-season model, with its last year in progress and catchability integrated out by Laplace.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_MATRIX(catches);  // year by week
  DATA_MATRIX(cpue);
  DATA_IVECTOR(reported);  // weeks of each year
  DATA_VECTOR(assessed);
  DATA_SCALAR(multiplier);  // (1 + G) S
  PARAMETER(log_biomass);
  PARAMETER(log_mu_q);
  PARAMETER(log_sigma_q);
  PARAMETER(atanh_rho_q);
  PARAMETER(log_sigma_cpue);
  PARAMETER(log_mu_b);
  PARAMETER(log_sigma_b);
  PARAMETER(atanh_rho_b);
  PARAMETER(delta);
  PARAMETER_VECTOR(deviates);

  int years = assessed.size();
  Type rho_q = tanh(atanh_rho_q), rho_b = tanh(atanh_rho_b);
  vector<Type> start = assessed;
  start(years - 1) = exp(log_biomass);
  vector<Type> excess = start - exp(log_mu_b);
  Type nll = density::AR1(rho_q)(deviates);
  nll += density::SCALE(density::AR1(rho_b), exp(log_sigma_b))(excess);

  Type mu_q = exp(log_mu_q), sigma_q = exp(log_sigma_q), squares = 0;
  for (int year = 0; year < years; year++) {
    Type q = mu_q + sigma_q * deviates(year), biomass = start(year);
    for (int week = 0; week < reported(year); week++) {
      Type residual = cpue(year, week) - q * biomass;
      squares += residual * residual;
      biomass = multiplier * biomass - delta * catches(year, week);
    }
  }
  Type count = reported.sum();
  return nll + 0.5 * squares * exp(-2 * log_sigma_cpue) + count * (log_sigma_cpue + 0.5 * log(2 * M_PI));
}
