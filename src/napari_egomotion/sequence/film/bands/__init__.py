"""Preparing frames for the model: detail, without light and interference."""
