// A Beverton-Holt curve with lognormal error, in replacement spawners.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(ssb);        // as a share of its mean
  DATA_VECTOR(log_ratio);  // log(recruits * spr0 / ssb)
  PARAMETER(steepness);
  PARAMETER(beta);
  PARAMETER(log_sigma);

  Type inverse_slope = (1 - steepness) / (4 * steepness);
  vector<Type> expected = -log(inverse_slope + beta * ssb);
  return -dnorm(log_ratio, expected, exp(log_sigma), true).sum();
}
