"""The outputs of a fit: which are wanted, how each is computed, and what each costs."""
