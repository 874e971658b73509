"""Meshes, forms, boundary conditions and the SNES solve."""
