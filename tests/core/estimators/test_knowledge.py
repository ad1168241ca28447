"""`blend` with a prior, coordinates and exposures, against the truth and against dense formulas."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import widecov
from tests.support.circular import white
from tests.support.data import ar1, assert_close, gaussian, prepare, public_data
from tests.support.knowledge import CASES, Case, a_grid, a_map, a_market, a_subject, drawn, matern
from tests.support.replies import said
from widecov.core import marginals
from widecov.core.estimators.blend import member_lists
from widecov.core.estimators.blend.knowledge import coordinates
from widecov.core.estimators.blend.knowledge.exposures import ExposuresTarget
from widecov.core.estimators.blend.knowledge.large_scales import with_large_scales_corrected
from widecov.core.estimators.blend.knowledge.matern import fit_matern
from widecov.core.estimators.blend.knowledge.nearest import nearest_predecessors
from widecov.core.estimators.blend.knowledge.target import FixedCorrelations, entries_of
from widecov.core.forms import Whitened
from widecov.core.samples.knowledge import Exposures

for_cases = pytest.mark.parametrize("make", CASES)
ORDER = np.random.default_rng(5).permutation(80)


@pytest.fixture(params=["dense", "wide"])
def width(request, monkeypatch):
    if request.param == "wide":
        monkeypatch.setattr(member_lists, "WIDEST_DENSE", 0)
        monkeypatch.setattr(coordinates, "_WIDEST_EXACT", 0)
    return request.param


@for_cases
def test_right_knowledge_brings_the_estimate_nearer_the_truth(make, width):
    case = make()
    reply, (name,) = case.fit(), case.known
    assert case.loss(reply) < 0.75 * case.loss(case.alone())
    assert "unused_knowledge" not in said(reply)
    weights = {name: 0, None: 0}
    for member in reply.parameters["members"]:
        weights[member["knowledge"]] += member["weight"]
        assert member["model"].startswith(name) == (member["knowledge"] == name)
    assert reply.parameters["knowledge"] == {
        name: pytest.approx(weights[name] / sum(weights.values()))
    }
    assert weights[name] > weights[None]


@for_cases
def test_shuffled_knowledge_is_named_and_changes_nothing(make, width):
    case = make()
    case.known = case.reordered(np.random.default_rng(1).permutation(len(case.truth))).known
    reply, (name,) = case.fit(), case.known
    assert f"`{name}` earned no weight" in said(reply)["unused_knowledge"]
    assert "order" in said(reply)["unused_knowledge"]
    assert reply.parameters["knowledge"] == {name: 0}
    assert np.array_equal(reply.covariance, case.alone().covariance)


def test_random_groups_get_no_credit_for_the_order_of_the_columns():
    for seed in range(10):
        groups = np.random.default_rng(seed).choice(list("abc"), 80)
        reply = widecov.estimate(gaussian(30, 80, seed, rho=0.9), method="blend", exposures=groups)
        assert "shuffled" in said(reply)["unused_knowledge"]


def test_the_three_work_together_and_only_the_wrong_one_is_named(width):
    place, market = a_map(), a_market()
    truth = place.truth + market.truth
    prior = np.cov(drawn(truth, 200, np.random.default_rng(1)).data.T)
    case = drawn(truth, 20, np.random.default_rng(2), prior=prior, **place.known, **market.known)
    assert case.loss(case.fit()) < 0.6 * case.loss(case.alone())
    reply = case.fit(prior=prior[np.ix_(ORDER, ORDER)])
    assert [name for name, share in reply.parameters["knowledge"].items() if not share] == ["prior"]


def test_a_reply_without_knowledge_says_nothing_of_it():
    parameters = a_map().alone().parameters
    assert "knowledge" not in {*parameters, *parameters["members"][0]}


def test_too_few_samples_for_blend_are_said_to_leave_the_knowledge_unused():
    assert "`auto` answered" in said(a_subject(n=3).fit())["unused_knowledge"]


# A prior.


def test_the_scale_of_a_prior_is_ignored():
    case = a_subject()
    assert_close(
        case.fit(prior=case.known["prior"] * 1e-40).covariance, case.fit().covariance, 1e-8
    )


@pytest.mark.parametrize("spoil", ["correlation", "other units", "rank five", "a zero variance"])
def test_a_spoilt_prior_does_no_harm(spoil):
    case = a_subject()
    prior, units = case.known["prior"], np.exp(3 * np.random.default_rng(1).normal(size=40))
    values, vectors = np.linalg.eigh(prior)
    units = {"correlation": np.diag(prior) ** -0.5, "a zero variance": np.arange(40) > 0}.get(
        spoil, units
    )
    low_rank = vectors[:, -5:] * values[-5:] @ vectors[:, -5:].T
    reply = case.fit(prior=low_rank if spoil == "rank five" else prior * np.outer(units, units))
    assert case.loss(reply) < case.loss(case.alone())


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("others", [0, 60])
@pytest.mark.parametrize("summary", [np.cov, np.corrcoef])
def test_a_prior_that_was_computed_from_the_samples_is_left_out(summary, others, standardize):
    case = a_subject(n=40 + others, p=60)
    prior, case.data = summary(case.data.T), case.data[:40]
    reply = case.fit(prior=prior, standardize=standardize)
    assert "computed from them" in said(reply)["unused_knowledge"]
    assert np.array_equal(reply.covariance, case.alone(standardize=standardize).covariance)


def test_a_prior_from_a_window_that_overlaps_the_samples_is_left_out():
    case = a_map(n=45)
    prior, case.data, case.known = np.cov(case.data[:30].T), case.data[15:], {}
    assert "computed from them" in said(case.fit(prior=prior))["unused_knowledge"]


def test_a_prior_with_one_correlation_is_not_taken_for_a_shuffled_one():
    truth = 0.5 + 0.5 * np.eye(60)
    case = drawn(truth, 10, np.random.default_rng(0), prior=truth)
    assert case.loss(case.fit()) < case.loss(case.alone()) - 0.005


@pytest.mark.parametrize("method", ["blend", "ledoit_wolf"])
def test_a_variable_with_zeros_in_the_prior_keeps_its_own_variance(method):
    case, known = a_subject(), np.arange(40) > 0
    reply = case.fit(method=method, prior=case.known["prior"] * np.outer(known, known))
    assert 0.75 < reply.covariance[0, 0] / case.data[:, 0].var() < 1.5


@pytest.mark.parametrize(("n", "p"), [(5, 30), (12, 12), (30, 60), (100, 20)])
def test_the_true_covariance_passes_both_tests(n, p):
    for seed in range(8):
        case = a_subject(n, p, seed)
        members = case.fit(prior=case.truth, outputs=[]).parameters["members"]
        assert not [member for member in members if member["model"] == "prior"]


def test_a_variable_that_has_not_moved_may_move_as_the_prior_says():
    case = a_subject(n=30)
    units = np.exp(np.random.default_rng(1).normal(size=40))
    data, prior = case.data * units, case.known["prior"] * np.outer(units, units)
    data[:, 7] = 1e-6 * (np.arange(30) == 3)
    precision = widecov.estimate(data, method="blend", prior=prior).precision
    assert 1 / precision[7, 7] > 0.7 * prior[7, 7] / 32


# Coordinates.


@pytest.mark.parametrize(
    "options",
    [{}, {"standardize": True}, {"robust": True, "half_life": 15}, {"missing": "impute"}],
    ids=str,
)
@pytest.mark.parametrize("make", [a_map, a_grid])
def test_with_coordinates_the_order_of_the_columns_does_not_matter(make, options, width):
    case = make()
    case.known["coordinates"][3] = case.known["coordinates"][60]  # two at one place
    case.data[np.random.default_rng(1).random((20, 80)) < 0.05 * ("missing" in options)] = np.nan
    case.known |= a_market().known | {"prior": matern(case.known["coordinates"], 0.5)}
    expected = case.fit(**options).covariance[np.ix_(ORDER, ORDER)]
    assert_close(case.reordered(ORDER).fit(**options).covariance, expected, 1e-7)


def test_the_order_that_was_sent_stays_if_it_knows_more_than_the_coordinates():
    sites = np.random.default_rng(0).random((8, 2))
    spectrum = 0.95 ** np.abs(np.arange(16)[:, None] - np.arange(16))
    truth = np.kron(matern(sites, 0.05), spectrum)
    case = drawn(truth, 20, np.random.default_rng(1), coordinates=sites.repeat(16, axis=0))
    assert case.loss(case.fit()) < case.loss(case.alone()) + 0.01


@pytest.mark.parametrize("blur", ["jittered", "coarse"])
def test_rough_coordinates_do_not_spoil_a_good_order(blur):
    random, places = np.random.default_rng(0), np.arange(200)
    places = places + random.normal(size=200) if blur == "jittered" else places // 10 + 0.5
    case = drawn(ar1(200, 0.9), 20, random, coordinates=places)
    assert case.loss(case.fit()) < case.loss(case.alone()) + 0.01


def test_variables_at_one_place_may_have_the_same_spread():
    case = a_map()
    case.data = case.data.argsort(axis=0).argsort(axis=0) * 1.0
    case.known["coordinates"] = (case.known["coordinates"] * 5).round()
    expected = case.fit().covariance[np.ix_(ORDER, ORDER)]
    assert_close(case.reordered(ORDER).fit().covariance, expected, 1e-7)


def test_large_scales_that_the_rows_deny_are_lowered_and_the_rest_is_kept():
    case, ones = a_map(n=40), np.ones(80)
    sample = prepare(case.data)
    corrected = with_large_scales_corrected(Whitened.of(case.truth + 50), sample).dense()
    assert ones @ corrected @ ones < 0.5 * ones @ (case.truth + 50) @ ones
    assert np.linalg.matrix_rank(corrected - case.truth - 50, 1e-8) <= 12


def test_each_axis_may_have_its_own_units_and_may_mean_nothing():
    case = a_map()
    points, plain = case.known["coordinates"], case.fit()
    assert_close(case.fit(coordinates=points * [1e6, 1e-3] + 5).covariance, plain.covariance, 1e-6)
    beside_noise = np.column_stack([points, np.random.default_rng(1).normal(size=80)])
    assert case.loss(case.fit(coordinates=beside_noise)) < case.loss(plain) + 0.03


def test_a_sphere_has_no_seam():
    random = np.random.default_rng(0)
    places = pd.DataFrame({"lon": random.uniform(-180, 180, 80), "lat": random.uniform(60, 90, 80)})
    lon, lat = np.radians(places.to_numpy().T)
    points = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    case = drawn(matern(points, 0.2), 20, random, coordinates=places)
    as_a_plane = case.fit(coordinates=places.to_numpy())
    assert case.loss(case.fit()) < 0.5 * case.loss(as_a_plane)
    from_zero = case.fit(coordinates=places.assign(lon=places["lon"] % 360))
    assert_close(from_zero.covariance, case.fit().covariance, 1e-6)


def test_the_matern_fit_finds_the_correlations_that_made_the_rows():
    points = np.random.default_rng(0).random((150, 2))
    case = drawn(matern(points * [1, 4], 0.3), 300, np.random.default_rng(1))
    found = fit_matern([points[:, :1], points[:, 1:]], case.data / case.data.std(axis=0))
    assert np.abs(found.between(np.arange(150)[:, None], np.arange(150)) - case.truth).max() < 0.07


@pytest.mark.parametrize("p", [1, 5, 300, 1100])
def test_the_nearest_predecessors_are_those_of_trying_all_pairs(p):
    points = np.random.default_rng(0).random((p, 3))
    distances = np.linalg.norm(points[:, None] - points, axis=2) + 9 * ~np.tri(p, k=-1, dtype=bool)
    expected = np.pad(np.argsort(distances), [(0, 0), (0, 6)], constant_values=p)[:, :6]
    expected, found = (
        np.where(expected < np.arange(p)[:, None], expected, -1),
        nearest_predecessors(points, 6),
    )
    assert np.all((found == expected) | (found == -1))
    assert np.mean(found == expected) > 0.99


def test_regressions_on_all_the_predecessors_give_the_exact_whitener():
    points = np.random.default_rng(0).random((15, 2))
    matrix = matern(points, 0.3)
    whitener = FixedCorrelations(entries_of(matrix), nearest_predecessors(points, 20)).whitener(0.1)
    assert_close(whitener.upper().T, np.linalg.inv(np.linalg.cholesky(matrix + 0.1 * np.eye(15))))


@pytest.mark.parametrize("standardize", [False, True])
def test_every_output_follows_from_the_covariance_in_the_callers_order(
    standardize, width, monkeypatch, tmp_path
):
    case = a_map()
    model = widecov.fit(case.data, method="blend", standardize=standardize, **case.known)
    model.save(tmp_path / "model")
    model, points = widecov.load(tmp_path / "model"), gaussian(3, 80)
    asked = "covariance,precision,variances,product,solution,mahalanobis,whitened,draws,links"
    reply = model.outputs(points=points, rhs=points, outputs=asked, count=4000, top=1)
    covariance, precision, deviations = (
        reply.covariance,
        np.linalg.inv(reply.covariance),
        points - reply.mean,
    )
    assert_close(covariance, case.fit(standardize=standardize).covariance)
    assert_close(reply.precision, precision)
    assert_close(reply.variances, np.diag(covariance))
    assert_close(reply.product, points @ covariance)
    assert_close(reply.solution, points @ precision)
    assert_close(reply.mahalanobis, np.vecdot(deviations @ precision, deviations))
    assert_close(np.sum(reply.whitened**2, axis=1), reply.mahalanobis)
    assert_close(np.cov(reply.draws.T), covariance, 0.1)
    assert_close(
        model.outputs(outputs="covariance", subset="9,2").covariance,
        covariance[np.ix_([8, 1], [8, 1])],
    )
    first, second = (int(reply.links[end][0]) for end in ("first", "second"))
    partial = np.abs(np.triu(precision / np.sqrt(np.outer(*[np.diag(precision)] * 2)), 1))
    assert partial[first, second] == partial.max()

    monkeypatch.setattr(marginals, "DENSE_VARIABLES", 10)  # so that a wide fit iterates
    seen, gaps = ORDER[:45], ORDER[45:]
    expected = deviations[:, seen] @ np.linalg.solve(
        covariance[np.ix_(seen, seen)], covariance[np.ix_(seen, gaps)]
    )
    points[:, gaps] = np.nan
    assert_close(
        (model.outputs(points=points, outputs="filled").filled - reply.mean)[:, gaps],
        expected,
        1e-7,
    )


# Exposures.


def test_groups_give_the_mean_correlation_of_each_pair_of_groups():
    case = a_market(n=50, p=30)
    sample, groups = (
        prepare(case.data, standardize=True),
        np.unique(case.known["exposures"], return_inverse=True)[1],
    )
    target = ExposuresTarget(Exposures(np.empty((30, 0)), groups[:, None]), sample)
    found = target.correlations(sample, sample.units).within(slice(1), np.arange(30)[None])[0]
    correlations, others = np.corrcoef(case.data.T), ~np.eye(30, dtype=bool)
    means = [
        [correlations[np.ix_(groups == a, groups == b)].mean() for b in groups] for a in groups
    ]
    assert_close(found[others], np.array(means)[others])


def test_useless_columns_of_groups_do_not_hide_a_useful_one():
    case = a_market()
    useless = np.char.add("u", np.random.default_rng(3).integers(30, size=(80, 2)).astype(str))
    reply = case.fit(exposures=np.column_stack([useless, case.known["exposures"]]))
    assert_close(reply.covariance, case.fit().covariance)


def test_betas_that_are_all_near_one_are_used():
    random = np.random.default_rng(3)
    betas = 1 + 0.3 * random.normal(size=100)
    case = drawn(np.outer(betas, betas) / 2 + np.eye(100), 30, random, exposures=betas)
    assert case.loss(case.fit()) < case.loss(case.alone())


def test_a_new_listing_borrows_from_its_own_group():
    case = a_market(n=120)
    groups, new = case.known["exposures"], np.arange(8)
    case.data[:-10, new] = np.nan
    peers, found = np.equal.outer(groups[new], groups[8:]), []
    for fit in (case.alone, case.fit):
        links = fit(missing="impute", outputs="correlation").correlation[new, 8:]
        found.append(links[peers].mean() - links[~peers].mean())
    assert found[0] < 0.15 < 0.22 < found[1] < 0.38  # the truth is 0.3


# Any kind.


@pytest.mark.parametrize("name", ["prior", "coordinates", "exposures"])
def test_complex_data_gain_too(name):
    random = np.random.default_rng(0)
    waves = np.exp(2j * np.pi * random.random((40, 3)))
    place = a_map(p=40)
    truth = place.truth if name == "coordinates" else np.eye(40) + waves @ waves.conj().T
    known = {"prior": truth + np.eye(40), "exposures": waves, **place.known}[name]
    case = Case(truth, white(random, 15, 40) @ np.linalg.cholesky(truth).T, {name: known})
    reply = case.fit()
    assert np.array_equal(reply.covariance, reply.covariance.conj().T)
    assert case.loss(reply) < 0.6 * case.loss(case.alone())


@pytest.mark.parametrize("make", [a_map, a_subject, a_market])
def test_the_error_bars_and_p_values_allow_for_the_knowledge(make):
    case = make(n=330)
    case.data, fresh = case.data[:30], case.data[30:]
    rhs, asked = gaussian(20, len(case.truth)), "solution,solution_sd,p_value"
    reply = case.fit(rhs=rhs, points=fresh, outputs=asked)
    real = np.sqrt(np.vecdot(reply.solution @ case.truth, reply.solution))
    assert 0.8 < np.median(reply.solution_sd / real) < 1.25
    assert 0.1 < np.mean(reply.p_value < 0.25) < 0.45


def test_the_error_bars_survive_a_fold_that_lacks_a_variable():
    case = a_map(n=30)
    case.data[2:, 5] = np.nan
    options = {"missing": "mean", "rhs": np.ones(80), "outputs": "solution,solution_sd"}
    reply = case.fit(**options, prior=case.truth[np.ix_(ORDER, ORDER)])
    assert (
        0.5 < reply.solution_sd[0] / np.sqrt(reply.solution[0] @ case.truth @ reply.solution[0]) < 2
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["coordinates", "exposures"])
def test_memory_is_linear_in_the_number_of_variables(name):
    peaks = []
    for p in (3000, 9000):
        order = np.random.default_rng(0).permutation(p)
        data = np.cumsum(np.random.default_rng(1).normal(size=(12, p)), axis=1)[:, order]
        known = order[:, None] * 1.0 if name == "coordinates" else (order // 5).astype(str)
        known = known if name == "coordinates" else np.char.add("set ", known)
        tracemalloc.start()
        reply = widecov.estimate(data, method="blend", outputs=[], **{name: known})
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert reply.parameters["knowledge"][name] > 0
    assert peaks[1] < 3.3 * peaks[0]
    assert peaks[1] < 8 * 9000**2 / 3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sst", "heights", "stations", "eeg", "usps", "sp500"])
def test_on_real_data_it_leads_blend_alone_and_every_peer(name):
    from benchmarks import knowledge  # which only this test needs

    scores, lead, unused = knowledge.leads(knowledge.cases(public_data("knowledge").parent, name))
    others = knowledge.SCORES[knowledge.SCORES["data"] == name].filter(like="split_")
    assert np.median(lead) > 0.005
    assert np.median(scores - others.to_numpy(), axis=1).min() > 0
    assert not unused.any()
