"""Moving pixels through a map."""
