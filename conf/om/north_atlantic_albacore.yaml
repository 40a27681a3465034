# North Atlantic albacore, after ICCAT's assessment to 2021
# Base case 338 of ICCAT/nalb-mse-2, which does not say at what age fish are 42 cm: we take 1.
# Weight at length, and the F at age that shapes the fleets, are from ICCAT's 2007 assessment.
# The effort shape is our choice.
_target_: operating_models.age_structured.model.AgeStructured
ssb0: 371233
max_age: 15
growth: {l_inf: 125, k: 0.1947, t0: -1.103, weight_a: 1.339e-5, weight_b: 3.107}
mortality: {rates: [0.3603], ages: [6.5], lorenzen: 0.8}
maturity: {a50: 5, width: 0.5}
steepness: 0.645
sigma_r: 0.398
last_year: 2021
depletion: 0.479
effort: [0.4, 1, 1, 0.7, 0.5]
fleets:
  longline: {a50: 5.5, width: 1.5, flat_from: 7, relative_f: 1, index: tonnes}
  surface:
    {a50: 1.55, width: 1, dome_age: 3.5, dome_width: 1.1, dome_floor: 0.02, flat_from: 7, relative_f: 1}
