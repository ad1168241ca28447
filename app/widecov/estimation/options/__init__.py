"""What a caller may say."""
