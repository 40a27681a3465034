# Local and immigrant biomass, fitted to each gear's catch
_target_: estimators.two_compartment.TwoCompartment
variant: default
