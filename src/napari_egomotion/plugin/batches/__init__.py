"""Keeping and repeating the settings of a widget."""
