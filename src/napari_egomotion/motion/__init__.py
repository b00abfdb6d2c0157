"""The measured motion, its table, and motion files in and out."""
