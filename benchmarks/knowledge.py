"""What a prior, coordinates and exposures earn `blend`, and what they cost in time and when wrong.

The argument is the folder of real data. knowledge_scores.csv holds the held-out log-likelihoods, on
the league's splits, of what people do today with the same knowledge. Linux only.
"""

import functools
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

import widecov
from benchmarks import backtest, league
from benchmarks.report import hardware, row, table, timed, verdict
from benchmarks.wide import measured

SCORES = pd.read_csv(Path(__file__).with_name("knowledge_scores.csv"))
EARLIER_ROWS = ("sp500", "tse", "crypto", "traffic", "fredmd", "spi", "colon", "gut", "sonar")


def middle(count, width=200):
    start = max(0, (count - width) // 2)
    return slice(start, start + width)


def known(folder, name, kind):
    """What is known of all the variables of a data set."""
    file = {"coordinates": "coordinates.csv", "exposures": "sectors.csv", "prior": "prior.npy"}
    path = Path(folder, "knowledge", f"{name}_{file[kind]}")
    return np.load(path).astype(float) if kind == "prior" else pd.read_csv(path)


def cases(folder, name):
    """Six triples of training rows, test rows, and the array of knowledge by its name."""
    entry = SCORES[SCORES["data"] == name].iloc[0]
    where = Path(folder, "knowledge") if name in ("heights", "stations") else folder
    own = known(folder, name, entry.given)
    some = middle(len(own))
    own = own[some, some] if entry.given == "prior" else own[some]
    splits = league.splits_of(league.middle_columns(where, name), entry)
    return [(train, test, {entry.given: own}) for train, test in splits]


def with_earlier_rows(folder, name):
    """The covariance of up to 500 other rows as the prior, which for a series are the earlier."""
    data = league.middle_columns(folder, name)
    series = name in EARLIER_ROWS[:5]
    earlier, most = min(500, len(data) // 2), len(data) // 4
    sizes = {"train": earlier + min(60 if series else 30, most), "test": min(40, most)}
    splits = league.splits_of(data, pd.Series(sizes | {"series": series}))
    return [(x[earlier:], test, {"prior": np.cov(x[:earlier].T)}) for x, test in splits]


def scored(train, test, knowledge):
    """The log-likelihood per cell, and whether the knowledge went unused."""
    reply = widecov.estimate(
        train, method="blend", points=test, outputs="log_likelihood", **knowledge
    )
    unused = any(each["code"] == "unused_knowledge" for each in reply.warnings)
    return reply.log_likelihood.mean() / train.shape[1], unused


def leads(triples):
    """Each split's score, its lead over `blend` alone, and whether the knowledge went unused."""
    scores, unused = np.transpose([scored(*triple) for triple in triples])
    return scores, scores - [scored(train, test, {})[0] for train, test, _ in triples], unused


def time_ratio(train, test, knowledge):
    fit = functools.partial(widecov.estimate, train, method="blend", outputs=[])
    return timed(lambda: fit(**knowledge))[0] / timed(fit)[0]


def against_peers(folder):
    table(
        "data",
        "given",
        "lead over `blend` alone",
        "worst split",
        "lead over the best peer",
        "that peer",
        "lead over the goal",
        "time over `blend` alone",
    )
    for name, entries in SCORES.groupby("data", sort=False):
        triples = cases(folder, name)
        scores, lead, _ = leads(triples)
        others = entries.set_index("estimator").filter(like="split_")
        ahead = others.rsub(scores).median(axis=1)
        goal, ratio = ahead.pop("goal"), np.median([time_ratio(*each) for each in triples[::2]])
        figures = (f"{x:.3f}" for x in (np.median(lead), lead.min(), ahead.min()))
        checks = f"{goal:.3f} {verdict(goal, least=0)}", f"{ratio:.2f} {verdict(ratio, most=2)}"
        row(name, entries["given"].iloc[0], *figures, ahead.idxmin(), *checks)


def on_other_data(folder):
    table("other rows as the prior", "lead over `blend` alone", "worst split")
    for name in EARLIER_ROWS:
        lead = leads(with_earlier_rows(folder, name))[1]
        row(name, f"{np.median(lead):.3f}", f"{lead.min():.3f}")


def large_scales(folder):
    table("heights", "median variance over the sample's", "the most", "leading component's cosine")
    for label, is_known in (("alone", False), ("with coordinates", True)):
        found = []
        for train, test, knowledge in cases(folder, "heights"):
            own = knowledge if is_known else {}
            covariance = widecov.estimate(train, method="blend", **own).covariance
            ratios = np.diag(covariance) / train.var(axis=0, ddof=1)
            ours, theirs = (np.linalg.eigh(each)[1][:, -1] for each in (covariance, np.cov(test.T)))
            found.append([np.median(ratios), ratios.max(), abs(ours @ theirs)])
        row(label, *(f"{x:.2f}" for x in np.median(found, axis=0)))


def shuffled(random, train, knowledge):
    ((kind, own),), order = knowledge.items(), random.permutation(train.shape[1])
    return {kind: own[np.ix_(order, order)] if kind == "prior" else own.iloc[order]}


def in_other_units(random, train, knowledge):
    units = np.exp(2 * random.standard_normal(train.shape[1]))
    return {"prior": knowledge["prior"] * np.outer(units, units)}


def of_rank_three(random, train, knowledge):
    values, vectors = np.linalg.eigh(knowledge["prior"])
    return {"prior": vectors[:, -3:] * values[-3:] @ vectors[:, -3:].T}


def of_the_same_rows(random, train, knowledge):
    return {"prior": np.cov(train.T)}


def random_groups(random, train, knowledge):
    return {"exposures": random.choice(list("abcdefghij"), train.shape[1])}


def pixels(random, train, knowledge):
    return {"coordinates": np.column_stack(np.divmod(np.arange(256), 16))[middle(256)]}


def when_wrong(folder):
    table("knowledge", "data", "lead over `blend` alone", "worst split", "warned, of 6")
    for spoil, names in {
        shuffled: ("eeg", "usps", "sst", "heights", "sp500"),
        random_groups: ("sp500", "usps"),
        of_the_same_rows: ("eeg", "usps"),
        in_other_units: ("eeg", "usps"),
        of_rank_three: ("eeg", "usps"),
        pixels: ("usps",),
    }.items():
        for name in names:
            random = np.random.default_rng(0)
            triples = [(x, test, spoil(random, x, own)) for x, test, own in cases(folder, name)]
            _, lead, unused = leads(triples)
            median = f"{np.median(lead):.3f} {verdict(np.median(lead), least=-0.01)}"
            row(spoil.__name__, name, median, f"{lead.min():.3f}", int(unused.sum()))


def with_sectors(folder):
    data, sectors = np.load(Path(folder, "sp500.npy")), known(folder, "sp500", "exposures")
    table(
        "rows", "stocks", "long-short: volatility", "turnover", "long-only: volatility", "turnover"
    )
    for count, options in ((250, {}), (60, {}), (500, {"half_life": 60, "robust": True})):

        def outcomes(stocks, count=count, options=options, **own):
            forecast = functools.partial(backtest.blend, **options, **own)
            found = backtest.outcomes(
                data[:, stocks].astype(float), lambda rows: forecast(rows[-count:])
            )
            return np.take(found, [0, 1, 3, 4])

        sets = [
            middle(len(sectors), 100),
            slice(100),
            slice(352, 452),
            slice(100, 176),
            slice(276, 352),
        ]
        ratios = [outcomes(own, exposures=sectors[own]) / outcomes(own) for own in sets]
        for label, found in (("the backtest's", ratios[0]), ("all", np.mean(ratios, axis=0))):
            row(f"{count} {options or ''}", label, *(f"{x:.4f}" for x in found))


def new_listings(folder):
    """Ten of 100 stocks keep only the last 20 of 250 days, in ten windows."""
    data, sectors = np.load(Path(folder, "sp500.npy")), known(folder, "sp500", "exposures")
    found = {"all 250 days": [], "20 days": [], "20 days, with sectors": []}
    for seed in range(10):
        random = np.random.default_rng(seed)
        stocks, new = np.sort(random.choice(452, 100, replace=False)), random.permutation(100)[:10]
        rows, groups = data[100 * seed :, stocks][:250], sectors["sector"].to_numpy(str)[stocks]
        short, old = rows.copy(), np.delete(np.arange(100), new)
        short[:-20, new] = np.nan
        peers = groups[new, None] == groups[old]
        for label, x, own in zip(found, (rows, short, short), (None, None, groups), strict=True):
            fit = widecov.estimate(
                x, method="blend", missing="impute", exposures=own, outputs="correlation"
            )
            links = fit.correlation[np.ix_(new, old)]
            error = np.sqrt(np.mean((links - np.corrcoef(rows.T)[np.ix_(new, old)]) ** 2))
            found[label].append([links[peers].mean() - links[~peers].mean(), error])
    table(
        "a listing's history", "its extra correlation with its sector", "error of its correlations"
    )
    for label, figures in found.items():
        row(label, *(f"{x:.3f}" for x in np.mean(figures, axis=0)))


def on_the_globe(case):
    """The score, seconds and peak GiB of a fit to 54 rows, in a process of its own."""
    folder, is_shuffled, has_coordinates = case
    data = np.random.default_rng(0).permutation(np.load(Path(folder, "wide/glosea.npy")))
    rows, columns = np.divmod(np.arange(data.shape[1]), 192)
    places = pd.DataFrame({"latitude": 1.25 * rows - 90, "longitude": 1.875 * columns})
    order = np.random.default_rng(1).permutation(len(places)) if is_shuffled else places.index
    knowledge, found = {"coordinates": places.iloc[order]} if has_coordinates else {}, []
    train, test = np.split(data[:, order].astype(float), [54])
    seconds, memory = measured(lambda: found.append(scored(train, test, knowledge)[0]))
    return found[0], seconds, memory


def at_any_width(folder):
    table("wide/glosea", "log-likelihood", "seconds", "peak GiB")
    labels = {"in order": (0, 0), "shuffled": (1, 0), "shuffled, with coordinates": (1, 1)}
    for label, case in labels.items():
        with ProcessPoolExecutor(1) as pool:
            score, seconds, memory = pool.submit(on_the_globe, (folder, *case)).result()
        row(label, f"{score:.3f}", f"{seconds:.1f}", f"{memory:.2f} {verdict(memory, most=1.5)}")


if __name__ == "__main__":
    print(hardware())
    for folder in sys.argv[1:]:
        for part in (
            at_any_width,
            against_peers,
            on_other_data,
            large_scales,
            when_wrong,
            with_sectors,
            new_listings,
        ):
            part(folder)
