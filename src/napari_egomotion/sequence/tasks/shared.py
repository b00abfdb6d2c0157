"""Arguments that many tasks have in common."""


class Shared:
    """Marks a task's argument that a cluster sends to each worker once, and not with each task."""
