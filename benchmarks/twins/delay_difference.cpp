// The delay-difference model with lag 1, its recruitment deviates integrated out by Laplace.
//
// The mode is sought in biomass, where the Hessian is banded, and by TMB's Newton solver inside the
// template, which spares the calls from R. The Jacobian joins afterwards: as part of the joint
// density it would move the mode, and give another approximation than that over the deviates.
#include <TMB.hpp>

// Biomass is a share of B0. T is the solver's own scalar type, or else Type.
template <class Type>
struct Stock {
  Type steepness, survival, rho, mean_deviate, process_precision, index_precision;
  vector<Type> left;           // the share that escapes each year's fishing
  vector<Type> log_depletion;  // that each year's CPUE implies

  template <class V, class T = typename V::Scalar>
  T carried_over(const V& biomass, int year) const {
    T last = year > 0 ? biomass(year - 1) : T(1), last_left = year > 0 ? T(left(year - 1)) : T(1);
    T escaped_before = year > 1 ? biomass(year - 2) * T(left(year - 2)) : T(1);
    return T(survival) * last_left * (T(1 + rho) * last - T(rho * survival) * escaped_before);
  }

  template <class V, class T = typename V::Scalar>
  T expected_recruits(const V& biomass, int year) const {
    T parents = year > 0 ? biomass(year - 1) : T(1);
    Type r0 = (1 - rho * survival) * (1 - survival);
    return T(4 * steepness * r0) * parents / (T(1 - steepness) + T(5 * steepness - 1) * parents);
  }

  // The part of the joint negative log density that depends on biomass.
  template <class V, class T = typename V::Scalar>
  T operator()(const V& biomass) const {
    T process = 0, index = 0;
    for (int year = 0; year < biomass.size(); year++) {
      T recruits = biomass(year) - carried_over(biomass, year);
      T epsilon = log(recruits / expected_recruits(biomass, year)) - T(mean_deviate);
      T omega = log(biomass(year)) - T(log_depletion(year));
      process += epsilon * epsilon;
      index += omega * omega;
    }
    return T(process_precision / 2) * process + T(index_precision / 2) * index;
  }
};

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(effort);
  DATA_VECTOR(log_cpue);
  DATA_SCALAR(survival);
  DATA_SCALAR(rho);
  DATA_SCALAR(bias_correction);  // 1 or 0
  DATA_VECTOR(first_deviates);   // where the search for the mode starts
  PARAMETER(log_b0);
  PARAMETER(steepness);
  PARAMETER(log_q);
  PARAMETER(log_sigma_obs);
  PARAMETER(log_sigma_proc);

  int years = effort.size();
  Type q = exp(log_q);
  vector<Type> left = exp(-q * effort), log_depletion(years);
  for (int year = 0; year < years; year++) {
    Type rate = effort(year) > 0 ? (1 - left(year)) / effort(year) : q;
    log_depletion(year) = log_cpue(year) - log_b0 - log(rate);
  }
  Type mean_deviate = -bias_correction * exp(2 * log_sigma_proc) / 2;
  Stock<Type> stock{steepness, survival, rho, mean_deviate, exp(-2 * log_sigma_proc),
                    exp(-2 * log_sigma_obs), left, log_depletion};

  vector<Type> biomass(years), deviates(years);
  for (int year = 0; year < years; year++) {
    Type recruits = stock.expected_recruits(biomass, year) * exp(first_deviates(year));
    biomass(year) = stock.carried_over(biomass, year) + recruits;
  }
  newton::newton_config settings;
  settings.sparse = true;
  settings.max_reject = 100;  // after the usual 10 refused steps it would return its start
  settings.on_failure_give_warning = false;  // it gives NaN, and nlminb steps back
  auto solver = newton::NewtonSparse(stock, biomass, settings);
  biomass = solver.solution();

  Type nll = solver.Laplace() + Type(years) * (log_sigma_proc + log_sigma_obs + log(2 * M_PI));
  for (int year = 0; year < years; year++) {
    Type log_recruits = log(biomass(year) - stock.carried_over(biomass, year));
    nll += log_recruits;  // the slope of biomass by its deviate is the recruitment
    deviates(year) = log_recruits - log(stock.expected_recruits(biomass, year));
  }
  Type next_depletion = stock.carried_over(biomass, years) + stock.expected_recruits(biomass, years);
  REPORT(deviates);
  REPORT(next_depletion);
  return nll;
}
