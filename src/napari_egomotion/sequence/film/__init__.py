"""What only the whole film shows: its mean, and what stays with the sensor."""
