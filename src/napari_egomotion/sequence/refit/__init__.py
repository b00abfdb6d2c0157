"""Where the first pass is in doubt: windows of the film, modelled and linked in its place."""
