"""Motion models and the camera: pure mathematics."""
