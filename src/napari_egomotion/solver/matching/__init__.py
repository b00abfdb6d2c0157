"""Registering two images that may differ in size, pixel size, turn and modality."""
