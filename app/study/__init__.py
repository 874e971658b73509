"""Convergence studies: a family of runs, their errors, and the report."""
