"""The tasks: ordinary functions that the command and the Python API both call."""
