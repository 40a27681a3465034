// The in-season model, with its last year in progress.
//
// Biomass is linear in its start and in delta, so a year's weeks reduce to six sums of data, which
// are not taped. Catchability is normal and enters linearly, so a Kalman filter integrates it out
// exactly, and TMB needs no random effects.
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

  int years = assessed.size();
  vector<Type> start = assessed;
  start(years - 1) = exp(log_biomass);
  vector<Type> excess = start - exp(log_mu_b);
  Type nll = density::SCALE(density::AR1(Type(tanh(atanh_rho_b))), exp(log_sigma_b))(excess);
  nll += Type(reported.sum()) * (log_sigma_cpue + 0.5 * log(2 * M_PI));

  Type mu_q = exp(log_mu_q), rho_q = tanh(atanh_rho_q), precision = exp(-2 * log_sigma_cpue);
  Type q = mu_q, variance = exp(2 * log_sigma_q);  // given the years before
  Type innovation_variance = variance * (1 - rho_q * rho_q);
  for (int year = 0; year < years; year++) {
    // A week's CPUE is u, and its biomass is start * g - delta * r.
    double g = 1, r = 0, uu = 0, ug = 0, ur = 0, gg = 0, gr = 0, rr = 0;
    for (int week = 0; week < reported(year); week++) {
      double u = asDouble(cpue(year, week));
      uu += u * u, ug += u * g, ur += u * r, gg += g * g, gr += g * r, rr += r * r;
      g *= asDouble(multiplier);
      r = asDouble(multiplier) * r + asDouble(catches(year, week));
    }
    Type b = start(year), ub = b * ug - delta * ur;
    Type bb = b * b * gg - delta * (2 * gr * b - delta * rr);
    Type score = precision * (ub - q * bb), narrowing = 1 + precision * bb * variance;
    variance /= narrowing;
    nll += 0.5 * (precision * (uu - q * (2 * ub - q * bb)) - variance * score * score + log(narrowing));
    q = mu_q + rho_q * (q + variance * score - mu_q);
    variance = rho_q * rho_q * variance + innovation_variance;
  }
  return nll;
}
