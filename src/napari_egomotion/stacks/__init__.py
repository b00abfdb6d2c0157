"""Stacks, their axes, and image files in and out."""
