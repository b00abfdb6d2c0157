"""Before and after, drawn over napari's canvas: for judging a motion, and mending it by eye."""
