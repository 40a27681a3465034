# Western and central Pacific skipjack, after SPC's 2022 assessment
# Its quarterly K and M are made yearly, M as lines through its curve. Its fisheries are pooled by
# gear, with F set to give their shares of the 2017-2021 catch. The effort shape is our choice.
_target_: operating_models.age_structured.model.AgeStructured
ssb0: 5686000
max_age: 4
seasons: 4
growth: {l_inf: 86.4, k: 0.86, t0: -0.1055, weight_a: 1.1437e-5, weight_b: 3.1483}
mortality: {ages: [0.3, 1.25, 2.65, 3.9], rates: [1.97, 1.25, 1.92, 1.15]}
maturity: {a50: 0.83, width: 1.17}
steepness: 0.8
sigma_r: 0.184
last_year: 2021
depletion: 0.479
effort: [0.05, 0.3, 0.6, 1]
fleets:
  pole_and_line:
    {a50: 0.5, width: 0.2, dome_age: 0.85, dome_width: 0.3, dome_floor: 0.33, flat_from: 2, relative_f: 0.185, index: tonnes}
  associated_sets:
    {a50: 0.55, width: 0.2, dome_age: 0.85, dome_width: 0.3, dome_floor: 0.35, flat_from: 2, relative_f: 1}
  school_sets:
    {a50: 0.8, width: 0.3, dome_age: 1.25, dome_width: 0.42, dome_floor: 0.23, flat_from: 3, relative_f: 0.92}
  domestic:
    {a50: 0.44, width: 0.2, dome_age: 0.72, dome_width: 0.17, dome_floor: 0.09, flat_from: 2, relative_f: 0.43}
