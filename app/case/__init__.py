"""The validated, immutable description of a problem. Needs neither MPI nor DOLFINx."""
