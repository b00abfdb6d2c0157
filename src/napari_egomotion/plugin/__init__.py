"""Widgets, readers, writers and samples: the only code that imports napari or Qt."""
