"""Registering volumes: their pyramids, a search, a fit of blocks, and a field."""
