"""The whole stack: blocks and long edges, joined in one pose graph."""
