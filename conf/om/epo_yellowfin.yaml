# Eastern Pacific yellowfin tuna, after IATTC's 2007 assessment
# IATTC Stock Assessment Report 8. M and maturity are lines through its figures, M made yearly.
# Its quarterly deviates (SD 0.6) are averaged over a year. It gives no SSB in tonnes, so ssb0 is
# set to give its B0. The effort shape and the fleets' shares of F are our choices.
_target_: operating_models.age_structured.model.AgeStructured
ssb0: 901200
max_age: 7
seasons: 4
growth: {l_inf: 185.7, k: 0.761, t0: 1.853, shape: -0.5216, weight_a: 1.387e-5, weight_b: 3.086}
mortality: {ages: [0.5, 1.75, 2.1, 3.1, 4.6, 6.5], rates: [2, 0.8, 0.8, 1.18, 0.92, 0.8]}
maturity: {a50: 1.87, width: 0.6}
steepness: 1
sigma_r: 0.32
last_year: 2007
depletion: 0.34
effort: [0.1, 0.5, 1, 0.7, 0.8, 1]
fleets:
  longline: {a50: 3, width: 0.6, flat_from: 4, relative_f: 0.1, index: tonnes}
  dolphin_sets: {a50: 2.2, width: 0.9, flat_from: 4, relative_f: 1}
  school_sets:
    {a50: 1.15, width: 0.4, dome_age: 2.5, dome_width: 1, flat_from: 5, relative_f: 0.4}
