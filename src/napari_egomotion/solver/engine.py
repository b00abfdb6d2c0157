ENGINES = ("numba", "skimage")
