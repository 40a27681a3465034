"""Simulation testing and management strategy evaluation of tuna fisheries."""
