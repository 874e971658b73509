"""Mesh files as plain NumPy arrays: reading, cleaning and refining, with no MPI and no DOLFINx."""
