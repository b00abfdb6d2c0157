"""Pictures in any order: finding which overlap, and placing them all together."""
