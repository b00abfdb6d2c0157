"""Drift along Z."""
