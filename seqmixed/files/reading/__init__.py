"""One reader for each format, and the steps from their cells to a frame."""
