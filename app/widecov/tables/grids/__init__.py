"""Finding the header, the labels and the numbers in a grid of cells."""
