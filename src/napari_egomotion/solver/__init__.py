"""One pair of pictures: pyramid, first guess, robust refinement and a verdict."""
