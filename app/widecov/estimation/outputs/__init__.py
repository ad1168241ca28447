"""How each output is computed from a fit."""
