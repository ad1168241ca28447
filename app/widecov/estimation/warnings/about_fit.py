"""The diagnostics of an estimate, and the warnings that come from comparing it with its sample."""

import functools
import math

import numpy as np
from numpy.typing import NDArray
from scipy.special import betaincinv, gammainccinv, gammaincinv

from widecov.core.breakdown import require_finite_result
from widecov.core.estimators.cholesky import Cholesky
from widecov.core.estimators.shrinkage_targets import FIXED_SUM, has_fixed_sum
from widecov.core.floors import low_rank_precision_diagonal
from widecov.core.forms import Form
from widecov.core.forms.base import identity_rows
from widecov.core.linalg import Array, blocks
from widecov.core.method import Estimate, Method
from widecov.core.samples.axis import Axis
from widecov.core.samples.sample import Sample
from widecov.core.samples.stack import Stack
from widecov.errors import listing
from widecov.vocabulary.warnings import FitWarning, Notice

_LARGEST = float(np.finfo(np.float64).max)
ILL_CONDITIONED = 1e10


def diagnostics(form: Form, diagonal: Array, sample: Sample) -> tuple[dict[str, float], float]:
    """Return a reply's `diagnostics`, and the condition number at unit diagonal."""
    require_finite_result("trace", trace := float(diagonal.sum()))
    plain, scaled = _conditioning(form, diagonal)
    # Each of a complex variable's parts has half of its variance.
    log_det = (form.log_det() + form.size * math.log(sample.parts)) / sample.parts
    rank = sample.log_ratio_rank or sample.rank // sample.parts
    summary = {"rank": rank, "log_det": log_det, "trace": trace}
    return {**summary, "condition_number": min(plain, _LARGEST)}, min(scaled, _LARGEST)


def _conditioning(form: Form, diagonal: Array) -> tuple[float, float]:
    """Return the condition number, and the same at unit diagonal or a harmless bound on it."""
    plain = form.condition_number()
    # Estimates run low by up to a factor of 2; van der Sluis bounds the scaled figure by p times.
    bound = 2 * plain * min(form.size, float(diagonal.max() / diagonal.min()))
    if bound < ILL_CONDITIONED:
        return plain, bound
    return plain, form.condition_number(1 / np.sqrt(diagonal))


# The shares of the sample's variances that count as low: in all, of one variable, and of their sum.
_LOW_SHARE, _LOW_MEDIAN_SHARE, _LOW_SUM_SHARE = 0.6, 0.7, 0.8**2
_INFLATED = 10.0
_DISTORTED_LINKS = -0.15  # their mean partial correlation
_STRONG, _KEPT_SHARE = 0.7, 1 / 3
_FALSE_ALARMS = 0.01
_PROBE_OPERATIONS, _FEWEST_PROBES, _MOST_CHECKED = 3e8, 16, 24


def notices(
    method: Method, estimate: Estimate, diagonal: Array, sample: Sample, variables: Axis
) -> list[Notice]:
    """Warn where an estimate departs from its sample. `diagonal` (p) holds its variances."""
    found, form = _wild_cells(estimate, sample, variables), estimate.form
    if isinstance(method, Cholesky):
        found += runs_low(method, diagonal.sum() / (sample.variances @ sample.units**2))
    if method.name == "blend":
        found += _blend_runs_low(form, diagonal, sample)
    if sample.scale is None and not method.needs_truth:
        found += _mixed_units(diagonal, sample, variables)
    # Far wider data leave so many directions unseen that no method singles out the sum.
    if sample.parts == 1 and 1 < sample.p < 2 * sample.m + 64 and has_fixed_sum(sample):
        found += _trusts_a_fixed_sum(form)
    if form.bandwidth is not None:
        found += _correlations_dropped(form, diagonal, sample, variables)
    if sample.floors is not None and form.has_factors and not form.is_dense:
        found += _rare_variables(form, sample.floors, variables)
    return found


def may_trust_a_fixed_sum(stack: Stack, precisions: Array) -> NDArray[np.bool_]:
    """Mark the estimates of a stack that may get the warning `fixed_sum`, erring toward yes."""
    weights = np.einsum("bii->bi", precisions) ** -0.5
    totals = np.vecdot(weights, np.matvec(precisions, weights))
    suspect = np.asarray(_mean_partial_correlation(totals, stack.p) < _DISTORTED_LINKS / 2)
    rows = stack.values[suspect] * (1 if stack.scale is None else stack.scale[suspect, None])
    of_sum, if_independent = np.sum(rows.sum(axis=2) ** 2, axis=1), np.sum(rows**2, axis=(1, 2))
    suspect[suspect] = of_sum < 2 * FIXED_SUM * if_independent
    return suspect


def _mean_partial_correlation(totals: Array, p: int) -> Array:
    """Return the mean over all pairs, given the sum of a precision's entries at unit diagonal."""
    return (p - totals) / (p * (p - 1))


def _trusts_a_fixed_sum(form: Form) -> list[Notice]:
    """Warn if the estimate, of data whose sum is fixed, links every pair to keep that sum fixed."""
    total = form.mahalanobis(form.approximate_precision_diagonal()[None] ** -0.5)
    if _mean_partial_correlation(total, form.size)[0] > _DISTORTED_LINKS:
        return []
    message = (
        "The variables' sum hardly moves, as in log-ratios or shares, and the estimate relies on "
        "that. Its partial correlations and links are pulled toward −1, and show no network. For "
        "those, send the original counts or shares with transform=clr; the exponentials of "
        "log-ratios serve too. For other data, leave one variable out with `exclude`."
    )
    return [FitWarning.FIXED_SUM(message)]


def _wild_cells(estimate: Estimate, sample: Sample, variables: Axis) -> list[Notice]:
    """Warn of any cells that the method set aside as wild, naming the largest of each variable."""
    if estimate.wild_cells is None or not len(estimate.wild_cells[0]):
        return []
    largest: dict[str, str] = {}
    for row, column in zip(*estimate.wild_cells, strict=True):
        at_row = f" at {sample.rows.label(row)}" if sample.rows else ""
        largest.setdefault(name := variables.label(column), name + at_row)
    message = (
        "These variables have cells that dwarf their others, and the largest of each is named: "
        f"{listing([*largest.values()])}. `blend` counted such cells in that variable's mean and "
        "variance alone, which can wipe out its correlations. If they are errors, correct them, or "
        "leave them empty and set `missing`."
    )
    return [FitWarning.WILD_CELLS(message)]


def _rare_variables(form: Form, floors: Array, variables: Axis) -> list[Notice]:
    """Warn of seldom-changing variables that the estimate takes as all but fixed by the others.

    `floors` (p) holds the least variance that each should have, given the others.
    """
    factors = form.factors()
    own = factors.get("residual_variances")  # given those before, and so no less than given all
    own = 1 / low_rank_precision_diagonal(factors) if own is None else own
    if not (exact := _INFLATED * own < floors).any():
        return []
    message = (
        "These variables mostly hold one value, and have so far moved only with others: "
        f"{variables.listing(exact)}. The estimate takes that as a law, so a sample that breaks it "
        "will seem far too unlikely. Use method=blend or auto."
    )
    return [FitWarning.RARE_VARIABLES(message)]


def runs_low(method: Method, share: float) -> list[Notice]:
    """Warn if `cholesky`'s estimate holds too small a `share` of the sample's total variance."""
    if not (isinstance(method, Cholesky) and share < _LOW_SHARE):
        return []
    message = (
        f"The estimate holds {share:.0%} of the sample's total variance: `cholesky` runs low by "
        "design, to minimise Stein's loss. For variances, portfolios, likelihoods and distances, "
        "use method=blend."
    )
    return [FitWarning.RUNS_LOW(message)]


def _blend_runs_low(form: Form, diagonal: Array, sample: Sample) -> list[Notice]:
    """Warn if `blend` gives the variables' sum, or the median variable, too little variance.

    The lift mends only the few largest directions, and does not follow lone jumps.
    """
    weights = sample.field.split(np.full((1, sample.p // sample.parts), 1 / sample.units.max()))
    sums = (
        sample.values @ (weights[0] * sample.units) * (1 if sample.sizes is None else sample.sizes)
    )
    claimed, seen = form.variances_along(weights)[0], float(sums @ sums) / sample.m
    seen += sample.taken_from_sum / sample.parts / sample.units.max() ** 2
    half = sample.degrees / 2
    if claimed < seen * min(_LOW_SUM_SHARE, half / gammainccinv(half, _FALSE_ALARMS)):
        message = (
            "The estimate gives the sum of the variables, or an equal-weight portfolio, "
            f"{math.sqrt(claimed / seen):.0%} of its standard deviation in the sample. `blend` "
            "does not expect the largest jumps to recur, and nor does `robust`. If they are real "
            "and may recur, use the sample's own figure for that sum."
        )
        return [FitWarning.RUNS_LOW(message)]
    ratios = diagonal / (sample.positive_variances * sample.units**2)
    if (share := float(np.median(ratios[sample.variances > 0]))) < _LOW_MEDIAN_SHARE:
        message = (
            f"The estimate gives the typical variable {share:.0%} of its variance in the sample. "
            "`blend` is tuned for likelihoods and distances, and on very smooth data its variances "
            "can run low. For those, compare with method=auto."
        )
        return [FitWarning.RUNS_LOW(message)]
    return []


@functools.lru_cache(256)
def inflation_by_chance(degrees: float, p: int) -> float:
    """Return the factor by which one of p sample variances may be too small by chance."""
    half = degrees / 2
    return float(max(_INFLATED, half / max(gammaincinv(half, _FALSE_ALARMS / p), 1e-300)))


def _mixed_units(diagonal: Array, sample: Sample, variables: Axis) -> list[Notice]:
    """Warn of small variables whose variances the estimate has raised tenfold or more."""
    if not np.count_nonzero(diagonal > _INFLATED * sample.variances):
        return []
    ratios = np.where(sample.constant, 0, diagonal / sample.positive_variances)
    if not (inflated := ratios > inflation_by_chance(sample.degrees, sample.p)).any():
        return []
    message = (
        f"The estimate makes the variances of some small variables up to {ratios.max():.3g} times "
        f"the sample's: {variables.listing(inflated)}. If their units differ from the others', set "
        "standardize=true."
    )
    return [FitWarning.MIXED_UNITS(message)]


def _correlations_dropped(
    form: Form, diagonal: Array, sample: Sample, variables: Axis
) -> list[Notice]:
    """Warn of a strong sample correlation that a banded estimate leaves out.

    It looks from every variable where that is cheap, and else from some, evenly spaced.
    """
    n, p = sample.values.shape
    count = min(p, max(_FEWEST_PROBES, int(_PROBE_OPERATIONS / (n * p))))
    probes = np.linspace(0, p - 1, count).astype(np.intp)
    if sample.degrees < 3:
        return []
    by_chance = np.sqrt(1 - betaincinv((sample.degrees - 1) / 2, 0.5, _FALSE_ALARMS / (count * p)))
    lengths, checked = np.sqrt(sample.m * sample.positive_variances), 0
    for block in blocks(count, _FEWEST_PROBES):
        some = probes[block]
        seen = (sample.values[:, some] / lengths[some]).T @ sample.values / lengths
        strong = np.abs(seen) > max(_STRONG, by_chance)
        strong &= np.abs(np.arange(p) - some[:, None]) > (form.bandwidth or 0)
        if not strong.any():
            continue
        shown = form.multiply(identity_rows(some, p))
        shown /= np.sqrt(diagonal) * np.sqrt(diagonal[some, None])
        if (dropped := strong & (shown * seen < _KEPT_SHARE * seen**2)).any():
            i, j = np.unravel_index(np.where(dropped, np.abs(seen), 0).argmax(), seen.shape)
            width, what = (form.bandwidth or 0) // sample.parts, ("that", "a part of that")
            message = (
                f"A bandwidth of {width} leaves out strong correlations beyond it: "
                f"{what[sample.parts - 1]} of {variables.label(some[i])} and "
                f"{variables.label(int(j))} "
                f"is {seen[i, j]:.2f} in the sample and {shown[i, j]:.2f} here. To read "
                "correlations, use method=blend."
            )
            return [FitWarning.CORRELATIONS_DROPPED(message)]
        if (checked := checked + 1) == _MOST_CHECKED:
            break
    return []


def ill_conditioned(scaled_condition: float, method: str) -> list[Notice]:
    """Warn if the condition number at unit diagonal is above 1e10."""
    if scaled_condition <= ILL_CONDITIONED:
        return []
    message = (
        f"At unit diagonal the condition number is about {scaled_condition:.0e}, so the "
        "precision magnifies noise and rounding."
    )
    remedy = (
        " Look for variables that nearly copy others."
        if method == "blend"
        else " Try method=blend."
    )
    return [FitWarning.ILL_CONDITIONED(message + remedy)]
