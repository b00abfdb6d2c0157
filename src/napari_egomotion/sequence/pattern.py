"""What stays with the sensor: dust, vignetting and burnt-in text."""
