"""Many frames: the stages from a stack to its motion."""
