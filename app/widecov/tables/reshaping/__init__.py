"""Tables whose rows are not yet the samples: long ones, and series with dates of their own."""
