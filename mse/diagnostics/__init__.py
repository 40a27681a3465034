"""The checks of task=diagnose, one to a file. Each takes a `Subject` and returns a `Finding`."""
