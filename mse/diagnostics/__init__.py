"""The checks of task=diagnose, one to a file, each from a `DiagnosedFit` to a `Finding`."""
