"""Tables as they arrived: their numbers, names, dates and places in the file."""
