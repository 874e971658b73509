"""The past of a field, kept and summed: in memory or in HDF5, in full or compressed."""
