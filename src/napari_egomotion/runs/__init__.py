"""What the command and the widgets share: the settings of a run, and a batch of films."""
