"""The smooth field that is left after the matrices, for `nonrigid=True`."""
