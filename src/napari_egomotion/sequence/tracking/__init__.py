"""From frame to frame: keyframes, gaps and loops."""
