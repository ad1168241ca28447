"""What the library and the client share: Python arguments in, and an `Estimate` out."""
