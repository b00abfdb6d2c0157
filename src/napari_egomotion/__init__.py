"""Find how the camera or the stage moved through an image stack, and undo it."""
