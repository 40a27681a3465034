// CATCHEM with normal catches, indices of mean numbers over the year, and the default penalties.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_MATRIX(m);                 // year, age
  DATA_MATRIX(weight);            // year, age
  DATA_MATRIX(caught);            // year, fleet: tonnes, 0 where the fleet did not fish
  DATA_VECTOR(dispersion);        // fleet: the catch's variance over its expectation
  DATA_ARRAY(counts);             // year, fleet, age
  DATA_MATRIX(sample_size);       // year, fleet
  DATA_SCALAR(log_arrangements);  // the multinomial's constant
  DATA_MATRIX(log_index);         // year, fleet
  DATA_MATRIX(index_precision);   // year, fleet: 0 where there is no index
  DATA_IMATRIX(block);            // year, fleet
  DATA_IMATRIX(parameter_at);     // block, age: -1 where selectivity is 1
  DATA_IVECTOR(youngest);         // fleet
  DATA_IVECTOR(oldest);           // fleet
  DATA_VECTOR(unfished_steps);    // between ages, in log numbers
  DATA_SCALAR(penalty_sd);
  PARAMETER_VECTOR(log_recruits);
  PARAMETER_VECTOR(log_initial);
  PARAMETER_VECTOR(log_selectivity);
  PARAMETER_MATRIX(log_f);

  int years = m.rows(), ages = m.cols(), fleets = caught.cols(), blocks = parameter_at.rows();
  Type nll = -log_arrangements;

  matrix<Type> log_s(blocks, ages), s(blocks, ages);
  for (int b = 0; b < blocks; b++) {
    for (int a = ages - 1; a >= 0; a--) {
      int at = parameter_at(b, a);
      log_s(b, a) = at < 0 ? Type(0) : log_selectivity(at);
      s(b, a) = exp(log_s(b, a));
      if (at >= 0) nll -= dnorm(log_s(b, a + 1), log_s(b, a), penalty_sd, true);
    }
  }
  nll -= dnorm(log_recruits, log_recruits.mean(), penalty_sd, true).sum();

  vector<Type> n(ages), z(ages), mean_n(ages), log_mean_n(ages), survivors(ages), f(fleets);
  for (int a = 1; a < ages; a++) {
    n(a) = exp(log_initial(a - 1));
    Type younger = a == 1 ? log_recruits(0) : log_initial(a - 2);
    nll -= dnorm(log_initial(a - 1) - younger, unfished_steps(a - 1), penalty_sd, true);
  }

  matrix<Type> log_ratio(years, fleets);
  vector<Type> ratio_sum(blocks), precision_sum(blocks);
  ratio_sum.setZero();
  precision_sum.setZero();
  for (int y = 0; y < years; y++) {
    n(0) = exp(log_recruits(y));
    for (int a = 0; a < ages; a++) z(a) = m(y, a);
    for (int g = 0; g < fleets; g++) {
      if (caught(y, g) == 0) continue;
      f(g) = exp(log_f(y, g));
      for (int a = youngest(g); a <= oldest(g); a++) z(a) += f(g) * s(block(y, g), a);
    }
    for (int a = 0; a < ages; a++) {
      survivors(a) = n(a) * exp(-z(a));
      mean_n(a) = (n(a) - survivors(a)) / z(a);
      log_mean_n(a) = log(mean_n(a));
    }
    for (int g = 0; g < fleets; g++) {
      int b = block(y, g);
      Type fish = 0, tonnes = 0;
      for (int a = youngest(g); a <= oldest(g); a++) {
        Type selected = s(b, a) * mean_n(a);
        fish += selected;
        tonnes += selected * weight(y, a);
        if (counts(y, g, a) > 0) nll -= counts(y, g, a) * (log_s(b, a) + log_mean_n(a));
      }
      Type log_fish = log(fish);
      if (sample_size(y, g) > 0) nll += sample_size(y, g) * log_fish;
      if (caught(y, g) > 0) {
        Type expected = f(g) * tonnes;
        nll -= dnorm(caught(y, g), expected, sqrt(dispersion(g) * expected), true);
      }
      if (index_precision(y, g) > 0) {
        log_ratio(y, g) = log_index(y, g) - log_fish;
        ratio_sum(b) += index_precision(y, g) * log_ratio(y, g);
        precision_sum(b) += index_precision(y, g);
      }
    }
    for (int a = 1; a < ages; a++) n(a) = survivors(a - 1);
    n(ages - 1) += survivors(ages - 1);
  }

  for (int y = 0; y < years; y++) {
    for (int g = 0; g < fleets; g++) {
      if (index_precision(y, g) == 0) continue;
      Type log_q = ratio_sum(block(y, g)) / precision_sum(block(y, g));
      nll -= dnorm(log_ratio(y, g), log_q, 1 / sqrt(index_precision(y, g)), true);
    }
  }
  return nll;
}
