"""Image files in and out, over one table of formats."""
