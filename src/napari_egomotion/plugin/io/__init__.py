"""The reader, the writer and the samples that napari.yaml lists."""
