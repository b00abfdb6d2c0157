"""The Save… button of the widgets."""
