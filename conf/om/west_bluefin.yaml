# West Atlantic bluefin tuna, after ICCAT's 2017 assessment
# Stock Synthesis run 8. Selectivity is that of four of its fleets, turned from length into age.
# The plus group is 25, not 34. The effort shape and the fleets' shares of F are our choices.
_target_: operating_models.age_structured.model.AgeStructured
ssb0: 195196
max_age: 25
growth: {l_inf: 263.3, k: 0.254, t0: 4.673, shape: -0.495, weight_a: 1.52e-5, weight_b: 3.053}
mortality: {rates: [0.1], ages: [20.5], lorenzen: 0.82}
maturity: {a50: 9.85, width: 1.65}
steepness: 0.553
sigma_r: 0.728
last_year: 2015
depletion: 0.146
effort: [0.5, 1, 0.8, 0.6, 0.5, 0.3]
fleets:
  longline: {a50: 6.65, width: 3, flat_from: 12, relative_f: 0.5, index: tonnes}
  hook_and_line: {a50: 8.9, width: 2.8, flat_from: 14, relative_f: 1}
  japan_longline:
    {a50: 5, width: 1.6, dome_age: 7.2, dome_width: 2.7, dome_floor: 0.01, flat_from: 16, relative_f: 1}
  rod_and_reel:
    {a50: 2.75, width: 0.9, dome_age: 5, dome_width: 0.4, dome_floor: 0.01, flat_from: 7, relative_f: 0.8}
