"""One module for each fit that is timed. Each defines `CASE`."""
