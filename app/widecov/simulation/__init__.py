"""Monte-Carlo risk studies, as pure functions."""
