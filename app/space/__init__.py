"""Meshes, forms, boundary conditions and the SNES solve."""

from mpi4py import MPI  # noqa: F401 (it must be loaded before PETSc and DOLFINx)
