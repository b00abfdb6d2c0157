"""Many frames: dask tasks, keyframes and the graph that ties them together."""
