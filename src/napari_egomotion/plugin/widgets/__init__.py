"""The widgets that napari.yaml lists."""
