"""Preparing a picture: its pyramid, its cells and its points."""
