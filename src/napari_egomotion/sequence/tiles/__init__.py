"""Tile scans: what the microscope knows, the overlaps, and the stage as a prior."""
