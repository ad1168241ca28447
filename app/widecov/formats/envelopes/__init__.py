"""What may be wrapped around any format: compression, forms and character sets."""
