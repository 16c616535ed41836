"""The coarse lattice: states are listed with abundant species in steps of many molecules."""
