"""What is done to samples before any method sees them."""
