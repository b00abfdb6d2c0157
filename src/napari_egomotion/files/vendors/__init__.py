"""The formats that are only read: those of microscope makers, MRC, and NumPy's."""
