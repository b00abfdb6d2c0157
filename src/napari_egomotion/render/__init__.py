"""Lazy arrays made from a stack and its motion."""
