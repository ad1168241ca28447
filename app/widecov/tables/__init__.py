"""Named arrays as they arrived: their labels, their places in a file, and their gaps."""
