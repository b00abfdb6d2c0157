"""Reading napari's layers, and making new ones."""
