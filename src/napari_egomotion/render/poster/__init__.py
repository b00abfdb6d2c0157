"""The parts of `augment`: the picture, its place in each frame, and what hides it."""
