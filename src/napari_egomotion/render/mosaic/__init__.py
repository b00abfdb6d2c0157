"""One large picture from many frames, drawn tile by tile."""
