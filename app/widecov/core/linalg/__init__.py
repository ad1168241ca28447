"""Linear algebra: dense building blocks, the pivoted factor and eigenpairs."""

from widecov.core.linalg.dense import (
    EPS,
    Array,
    Indices,
    add_to_diagonal,
    band_products,
    blocks,
    column_squares,
    invert_upper,
    largest_eigenvalue,
    mirror_upper,
    outweigh_rounding,
    qr_triangle,
    row_squares,
    spaced,
    upper_product,
    weighted_gram,
)

__all__ = [
    "EPS",
    "Array",
    "Indices",
    "add_to_diagonal",
    "band_products",
    "blocks",
    "column_squares",
    "invert_upper",
    "largest_eigenvalue",
    "mirror_upper",
    "outweigh_rounding",
    "qr_triangle",
    "row_squares",
    "spaced",
    "upper_product",
    "weighted_gram",
]
