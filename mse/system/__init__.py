"""The machine, its files and JAX's start-up. Nothing here knows of fisheries."""
