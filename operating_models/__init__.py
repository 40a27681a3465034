"""The truth: population dynamics, fleets, reference points and the sampling of data."""
