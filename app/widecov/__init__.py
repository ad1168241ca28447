"""Covariance and precision matrices for wide data.

The public Python surface is `widecov.client`; every other module is private.
"""

__version__ = "0.1.0"
