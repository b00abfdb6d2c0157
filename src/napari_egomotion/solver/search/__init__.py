"""Starting points for a fit, and the choice between the fits that they lead to."""
