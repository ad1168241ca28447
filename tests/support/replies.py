"""The library's replies to text, for tests of how files are read."""

import io

import widecov


def estimate(data, **options):
    """`data` may be the text of a file."""
    data = io.StringIO(data) if isinstance(data, str) else data
    return widecov.estimate(data, **{"method": "oas", "outputs": "variances"} | options)


def said(result):
    return {warning["code"]: warning["message"] for warning in result.warnings}
