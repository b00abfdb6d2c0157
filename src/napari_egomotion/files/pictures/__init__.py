"""Ordinary pictures, with one file for each frame."""
