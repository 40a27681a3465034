# Which data or priors make r, T12 and T21 estimable
_target_: mse.studies.two_compartment_identifiability.TwoCompartmentIdentifiability
