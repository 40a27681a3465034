// The delay-difference model with lag 1, its recruitment deviates integrated out by Laplace.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(effort);
  DATA_VECTOR(log_cpue);
  DATA_SCALAR(survival);
  DATA_SCALAR(rho);
  DATA_SCALAR(bias_correction);  // 1 or 0
  PARAMETER(log_b0);
  PARAMETER(steepness);
  PARAMETER(log_q);
  PARAMETER(log_sigma_obs);
  PARAMETER(log_sigma_proc);
  PARAMETER_VECTOR(deviates);

  Type q = exp(log_q), sigma_obs = exp(log_sigma_obs), sigma_proc = exp(log_sigma_proc);
  Type r0 = (1 - rho * survival) * (1 - survival);
  Type biomass = 1, escaped = 1, escaped_before = 1, nll = 0;  // shares of B0
  Type mean_deviate = -bias_correction * sigma_proc * sigma_proc / 2;
  auto following = [&](Type deviate) {
    Type expected = r0 * 4 * steepness * biomass / (1 - steepness + (5 * steepness - 1) * biomass);
    Type growth = 1 + rho - rho * survival * escaped_before / biomass;
    return survival * escaped * growth + expected * exp(deviate);
  };
  for (int year = 0; year < effort.size(); year++) {
    biomass = following(deviates(year));
    Type left = exp(-q * effort(year));
    escaped_before = escaped;
    escaped = biomass * left;
    Type rate = effort(year) > 0 ? (1 - left) / effort(year) : q;
    nll -= dnorm(log_cpue(year), log_b0 + log(biomass * rate), sigma_obs, true);
    nll -= dnorm(deviates(year), mean_deviate, sigma_proc, true);
  }
  Type next_depletion = following(Type(0));
  REPORT(next_depletion);
  return nll;
}
