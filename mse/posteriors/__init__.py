"""inference=nuts: running the chains, judging them, and setting their draws beside the fit."""
