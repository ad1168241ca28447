"""The outputs and the warnings, each declared once. Light enough for the client."""
