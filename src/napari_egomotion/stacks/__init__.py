"""The stack: its axes, its units and its grey planes."""
