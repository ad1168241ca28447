"""Real and complex data, behind one interface.

Everything inside widecov is real. A complex variable is held as two real columns, its real and
imaginary *parts*, side by side. A circular x with covariance Σ = E[x xᴴ] is then a real vector
whose covariance has the block [[Re Σⱼₖ, −Im Σⱼₖ], [Im Σⱼₖ, Re Σⱼₖ]] / 2 for each pair of variables.
The two have the same density.

A `NumberField` splits, joins and counts, so that other code need not ask which kind it has. What is
done to complex data alone stands in estimation/inputs/complex_data.py on their way in, in
core/treatments/pairing.py for a Sample, and in estimation/outputs/compute.py on their way out.

How a complex fit works. A quarter turn leaves the law of a circular x unchanged. So the row i·x is
added after each x, and a real method fits them. Its estimate C gives Σ̂ = C_rr + C_ii + i(C_ir −
C_ri), where r and i pick the real and the imaginary columns.

- For a method that holds rows out, the mean is removed by n − 1 contrasts, and x and i·x stay in
  one fold. Such a method needs three samples when centring.
- `cholesky` keeps the paper's weights, 1 / (p + m − 2j + 1) for m degrees of freedom. The Stein
  risk of `oracle` is Σⱼ [log(p + m − 2j + 1) − ψ(m − j + 1)], where ψ is the digamma function.
- With S = Σ x xᴴ / n and D = tr(S²) − tr(S)² / p, `ledoit_wolf` shrinks by Σ ‖x xᴴ − S‖² / (n² D),
  and `oas` by (tr(S)² − tr(S²) / p) / ((n − 1 / p) D). Both are capped at 1.
- `qis`, `nonlinear_shrinkage` and `spectral` apply their real formulas to the complex eigenvalues.
  The allowance of `spectral` for sampling error is the real one, so it is not tuned for these data.
- The banded methods are exact complex regressions.
- `blend` has stationary members of orders 4, 16, 32 and 48, and one of order 32 followed by
  `cross_validated`, which nulls what gain errors leave of a wave. It has no clusters. Its other
  members look at the parts, so its estimate moves by a few per cent if the data are multiplied by a
  phase. No other method's does.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from widecov.core.linalg import Array, Indices
from widecov.core.samples.axis import Axis

ComplexArray = NDArray[np.complexfloating[Any, Any]]


class NumberField:
    """How a caller's numbers map to real columns. This class leaves real numbers as they are."""

    name = "REAL"  # the module-level name of the class's one instance
    parts = 1  # the real columns that one variable takes
    dtype: type = float
    reply_fields: dict[str, bool] = {}  # what a reply says of the kind of its numbers

    def __reduce__(self) -> str:
        return self.name  # so that a copy, or a pickle, is the very same object

    def split(self, values: NDArray[Any]) -> Array:
        """Return values (… × p) as real columns (… × parts·p)."""
        return values

    def join(self, columns: Array) -> NDArray[Any]:
        """Return real columns (… × parts·p) as the caller's kind of numbers (… × p)."""
        return columns

    def split_matrix(self, matrix: NDArray[Any]) -> Array:
        """Return the real matrix that acts on split vectors as `matrix` acts on unsplit ones.

        A split vector has each entry's real and imaginary parts in turn. A real matrix is
        unchanged.
        """
        return matrix

    def join_matrix(self, matrix: Array) -> NDArray[Any]:
        """Return the matrix (k × p) that a real one (parts·k × parts·p) stands for."""
        return matrix

    def columns_of(self, variables: Indices) -> Indices:
        """Return the places of the real columns that hold the variables at these places."""
        return variables

    def split_axis(self, variables: Axis) -> Axis:
        """Return the variables' names and numbers, with an entry for each real column."""
        return variables


class _Complex(NumberField):
    """The mapping of each complex variable to two real columns: its real and imaginary parts."""

    name = "COMPLEX"
    parts = 2
    dtype = complex
    reply_fields = {"complex": True}

    def split(self, values: NDArray[Any]) -> Array:
        """Return complex values (… × p) as real and imaginary parts side by side (… × 2p)."""
        whole = np.ascontiguousarray(values, np.complex128)
        if (gaps := np.isnan(whole)).any():  # a gap in either part is a gap in both
            whole = np.where(gaps, complex(np.nan, np.nan), whole)
        return whole.view(np.float64)

    def join(self, columns: Array) -> ComplexArray:
        """Return real and imaginary parts side by side (… × 2p) as complex values (… × p)."""
        return np.ascontiguousarray(columns, np.float64).view(np.complex128)

    def split_matrix(self, matrix: NDArray[Any]) -> Array:
        """Return a complex matrix as a real one, with a block [[a, −b], [b, a]] for each a + ib."""
        return with_quarter_turns(self.split(matrix.conj()))

    def join_matrix(self, matrix: Array) -> ComplexArray:
        """Return the complex matrix (k × p) that a real one of 2 × 2 blocks stands for."""
        # The mean of each entry's two copies, so that a symmetric matrix becomes exactly Hermitian.
        result = np.empty((len(matrix) // 2, matrix.shape[1] // 2), np.complex128)
        result.real = matrix[::2, ::2] / 2 + matrix[1::2, 1::2] / 2
        result.imag = matrix[1::2, ::2] / 2 - matrix[::2, 1::2] / 2
        return result

    def columns_of(self, variables: Indices) -> Indices:
        """Return the columns 2j and 2j + 1, which hold the two parts, for each variable j."""
        return (2 * variables[:, None] + np.arange(2)).ravel()

    def split_axis(self, variables: Axis) -> Axis:
        """Return the variables' names and numbers with each twice, once for each part."""
        return variables.of_parts()


REAL, COMPLEX = NumberField(), _Complex()


def field_of(*arrays: NDArray[Any]) -> NumberField:
    """Return COMPLEX if any of the arrays has a complex dtype, and otherwise REAL."""
    for array in arrays:
        if array.dtype.kind == "c":
            return COMPLEX
    return REAL


def field_with(parts: int) -> NumberField:
    """Return COMPLEX if one variable takes 2 real columns (`parts`), and otherwise REAL."""
    return COMPLEX if parts == COMPLEX.parts else REAL


def quarter_turn(columns: Array) -> Array:
    """Multiply complex rows by i, where each is held as real and imaginary parts (… × 2p).

    That leaves a circular distribution as it is.
    """
    result = np.empty(columns.shape)
    result[..., ::2], result[..., 1::2] = -columns[..., 1::2], columns[..., ::2]
    return result


def with_quarter_turns(rows: Array) -> Array:
    """Follow each complex row x, held as real and imaginary parts (k × 2p), by i·x (2k × 2p)."""
    both = np.empty((2 * len(rows), rows.shape[1]))
    both[::2], both[1::2] = rows, quarter_turn(rows)
    return both
