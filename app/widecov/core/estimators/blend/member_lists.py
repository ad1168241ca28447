"""The members of `blend` for data of each width, each with the reason why it is there."""

from collections.abc import Collection, Sequence

from widecov.core.estimators.blend.drivers import CommonFactors, HeldOutShrinkage, LinearShrinkage
from widecov.core.estimators.blend.ensemble import Member
from widecov.core.estimators.blend.knowledge.members import Believed, OnRelatives
from widecov.core.estimators.blend.member_models import Clusters, Stationary
from widecov.core.estimators.blend.regressions import Band, Neighbours, Predecessors

WIDEST_DENSE = 2500  # beyond which its p × p matrices pass 450 MB, and their work grows as p³
WIDEST_SEARCHED = 40_000  # the search for neighbours is the one step that is quadratic in p

_AFTER_CLUSTERS = HeldOutShrinkage(after=Clusters())

# `make bench-members` shows what each one earns, by leaving it out.
DENSE: tuple[Member, ...] = (
    # Drivers in the data's own units, where quiet variables are best not magnified (road speeds).
    ("raw", HeldOutShrinkage()),
    # Plain shrinkage, which has the least to estimate when rows are very few (genes).
    ("raw", LinearShrinkage()),
    # One law all along the variables, which pools them all (sonar, pixels, ages).
    ("raw", Stationary(32)),
    # Many drivers, with a noise of its own for each variable (genes).
    ("standard", CommonFactors(12)),
    # The next variable along, when the rows can afford no more (frequency bands).
    ("standard", Band(1)),
    # Smooth curves and maps, and series listed beside their parts (sea temperatures, macro data).
    ("standard", Band(9)),
    # Smoothness first, and then the drivers that it leaves (spectra).
    ("standard", HeldOutShrinkage(after=Band(3))),
    # Close neighbours that the order hides; the small ridge keeps near copies tight (EEG).
    ("standard", Neighbours(6, 0.001)),
    # A few strong pairs among independent variables, which every other member shrinks away.
    ("standard", Neighbours(4, 0.001, beyond_chance=True)),
    # One market. It adds no likelihood, but makes portfolios steadier (cryptocurrencies).
    ("robust", CommonFactors(1)),
    # A market and a few sectors, under heavy tails (stocks).
    ("robust", CommonFactors(4)),
    # Weak, sparse links; four orders average out the choice of direction (questionnaires).
    ("robust", Neighbours(3, 0.02, orders=4)),
    # Wide neighbourhoods, as on a grid (sea temperatures).
    ("robust", Neighbours(20, 0.005)),
    # Nested groups first, and then the drivers that cross them (genes, microbes).
    ("robust", _AFTER_CLUSTERS),
    # Neighbours among variables that have hardly moved yet (pixels, markers).
    ("floored", Neighbours(10, 0.02, orders=4)),
    # Smoothness and drivers, without magnifying the quietest stretches (spectra, pixels).
    ("floored", HeldOutShrinkage(after=Band(3))),
)

COMPLEX: tuple[Member, ...] = (
    # A line of evenly spaced sensors, or a comb of frequencies. An order of k can null k waves.
    *(("raw", Stationary(order)) for order in (4, 16, 48)),
    # The waves first, and then what the sensors' errors leave of them. Folds with too few rows to
    # span the waves cannot tell that `cross_validated` alone would null them on all the rows.
    ("raw", HeldOutShrinkage(after=Stationary(32))),
    # A tree of real and imaginary parts earns nothing, and is the costliest member.
    *(member for member in DENSE if member[1] != _AFTER_CLUSTERS),
)

# Each of these needs memory linear in p. Clusters and averaged orders do not, and are left out.
WIDE: tuple[Member, ...] = (
    # Drivers in the data's own units, and next to nothing else where there is only noise.
    ("raw", HeldOutShrinkage()),
    # Many drivers, with a noise of its own for each variable (genes).
    ("standard", CommonFactors(12)),
    # Smooth curves, and the rows of a grid.
    ("standard", Band(9)),
    # Smoothness first, and then the drivers that it leaves (temperature maps).
    ("standard", HeldOutShrinkage(after=Band(3))),
    # Close neighbours that the order hides, as in the row above on a grid.
    ("standard", Predecessors(6, 0.001)),
    ("standard", Predecessors(12, 0.001)),
    # A few strong pairs among independent variables, which every other member shrinks away.
    ("standard", Predecessors(4, 0.001, beyond_chance=True)),
    # Probes of one gene first, and then the drivers that they leave.
    ("standard", HeldOutShrinkage(after=Predecessors(3, 0.001))),
    # The same, where copied columns leave residuals of very different sizes.
    ("standard", CommonFactors(12, after=Predecessors(3, 0.001))),
    # Data that are mostly zeros, whose rare peaks the standard view magnifies: in order,
    ("floored", Band(3)),
    # in no order,
    ("floored", Predecessors(12, 0.02)),
    # and with common drivers (counts).
    ("floored", CommonFactors(12)),
)
# The cheaper sets: with no search for neighbours, and then with only one member of full rank.
UNSEARCHED = tuple(member for member in WIDE if not member[1].searches)
LEAN = (("raw", HeldOutShrinkage()), *(m for m in UNSEARCHED if m[1].rank(10**6) < 100))


def _from_a_matrix(name: str) -> tuple[Member, ...]:
    """Return the members for knowledge that gives a whole matrix before any row is seen."""
    return (
        # The target, rougher in some places than in others, and the drivers that it leaves (maps).
        ("standard", HeldOutShrinkage(after=Believed(name, pull=1, rescaled=True))),
        # A target that is noisy or singular itself, or knows no units (genes, questionnaires).
        ("standard", HeldOutShrinkage(after=Believed(name, nugget=0.1))),
        # A few links that the samples may correct (microbes, stations, pixels).
        ("standard", OnRelatives(name, 8, rows=10)),
        # Wide neighbourhoods, with next to no trust in their weights (sea temperatures).
        ("standard", OnRelatives(name, 20, rows=5, measured=True)),
    )


# The members that each kind of knowledge adds, at any width.
INFORMED: dict[str, tuple[Member, ...]] = {
    "prior": (
        *_from_a_matrix("prior"),
        # The prior just as it was sent, where the rows misjudge their own variances (road speeds).
        ("standard", HeldOutShrinkage(after=Believed("prior", pull=1))),
    ),
    "coordinates": _from_a_matrix("coordinates"),
    "exposures": (
        # The factor model alone, which has little to estimate and so steadies portfolios.
        ("robust", Believed("exposures", nugget=0.5)),
        # Links within a group, and variances that return toward the group's (stocks).
        ("robust", OnRelatives("exposures", 20, rows=200, pull=0.7)),
    ),
}


def without_clusters(members: Sequence[Member]) -> tuple[Member, ...]:
    """Return the members less the costliest, whose tree only guesses at a smooth field's map."""
    return tuple(member for member in members if member[1] != _AFTER_CLUSTERS)


def with_informed(members: Sequence[Member], knowledge: Collection[str]) -> tuple[Member, ...]:
    """Return `members` and those for each kind of `knowledge`, with each view's side by side."""
    every = [*members, *(member for name in knowledge for member in INFORMED[name])]
    views = [view for view, _ in every]
    return tuple(sorted(every, key=lambda member: views.index(member[0])))
