"""One module for each closed loop that is timed. Each defines `CASE`."""
