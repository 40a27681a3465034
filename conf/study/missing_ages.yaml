# CATCHEM's early abundance with no early ages, or with wrong blocks
_target_: mse.studies.missing_ages.MissingAges
removed: [0, 5, 10, 20]
