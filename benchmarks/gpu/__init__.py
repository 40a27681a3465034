"""What a GPU would do, modelled from programs that are compiled for one with no card present."""
