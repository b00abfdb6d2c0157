"""One image onto another: `align`, and the `Alignment` that it gives."""
