"""What a run leaves in the viewer: its layers, their names, and what is said of them."""
