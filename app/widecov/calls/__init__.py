"""What the library and the client share: Python arguments in, and an `Estimate` out.

The client imports this package, so nothing here may import scipy or pydantic.
"""
