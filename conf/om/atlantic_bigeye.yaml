# Atlantic bigeye tuna, after ICCAT's assessment to 2019
# Growth, M, recruitment, SSB0 and depletion: model M20_h0.8_sigmaR0.4 of ICCAT/multitro-mse.
# Weight, maturity and the shapes of selectivity: inputs of ICCAT's 2007 assessment.
# The effort shape and the fleets' shares of F are our choices.
_target_: operating_models.age_structured.model.AgeStructured
ssb0: 1630880
max_age: 10
growth: {l_inf: 178.6, k: 0.42, t0: 1.2945, shape: 0, weight_a: 2.396e-5, weight_b: 2.9774}
mortality: {rates: [0.279], ages: [6.5], lorenzen: 0.75}
maturity: {a50: 3, width: 0.5}
steepness: 0.8
sigma_r: 0.4
last_year: 2019
depletion: 0.254
effort: [0.05, 0.3, 0.6, 1, 0.9, 0.9]
fleets:
  longline: {a50: 3.5, width: 1.4, flat_from: 6, relative_f: 1, index: tonnes}
  purse_seine:
    {a50: 0, width: 0.5, dome_age: 0.8, dome_width: 0.9, dome_floor: 0.02, flat_from: 5, relative_f: 2.5}
  baitboat:
    {a50: 1.5, width: 1, dome_age: 2.5, dome_width: 1.2, dome_floor: 0.02, flat_from: 6, relative_f: 0.5}
