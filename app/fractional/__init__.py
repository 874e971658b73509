"""Weights, corrections, tableaux and exponential sums: mathematics with no mesh."""
