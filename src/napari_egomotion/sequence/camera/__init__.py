"""The camera's steps, and its path."""
