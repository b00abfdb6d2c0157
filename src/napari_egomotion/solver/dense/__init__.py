"""Registration on every pixel of band-passed pictures, for many frames at once."""
