"""What the order of the columns does to `blend`, and how it serves prediction and classification.

The argument is the folder of data.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.cross_decomposition import PLSRegression
from sklearn.datasets import load_breast_cancer, load_digits, load_wine
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import GridSearchCV

import widecov
from benchmarks import league
from benchmarks.report import row, table
from widecov.runtime.threads import blas_threads
from widecov.sklearn import WideCovariance

DRAWS = 10


def shuffling(case):
    """The likelihood that a shuffle costs, and how far it moves the portfolio of least variance."""
    found = []
    for seed, (train, test) in enumerate(league.splits(*case)):
        order, fits = np.random.default_rng(seed).permutation(train.shape[1]), []
        for columns in (np.sort(order), order):
            with blas_threads():
                reply = widecov.estimate(
                    train[:, columns],
                    method="blend",
                    points=test[:, columns],
                    outputs="log_likelihood,precision",
                )
            weights = reply.precision.sum(axis=1)[np.argsort(columns)] / reply.precision.sum()
            fits.append((reply.log_likelihood.mean() / len(order), weights))
        (score, weights), (other_score, other_weights) = fits
        found.append((score - other_score, abs(weights - other_weights).sum() / abs(weights).sum()))
    return np.median(found, axis=0)


def by_blend(spectra, octane, new, *, place):
    """Octane as a gap in the column at `place`, filled in from the rest."""
    data, points = np.insert(spectra, place, octane, axis=1), np.insert(new, place, np.nan, axis=1)
    return widecov.estimate(data, method="blend", points=points, outputs="filled").filled[:, place]


def by_partial_least_squares(spectra, octane, new):
    search = GridSearchCV(
        PLSRegression(scale=False), {"n_components": range(1, 11)}, scoring="neg_mean_squared_error"
    )
    return search.fit(spectra, octane).predict(new)


PREDICTORS = {
    "`blend`, octane first": partial(by_blend, place=0),
    "`blend`, octane last": partial(by_blend, place=401),
    "partial least squares": by_partial_least_squares,
}


def octane_errors(case):
    """Each predictor's root mean square error. In each order of the rows, the first `n` train."""
    folder, orders, n = case
    frame = pd.read_csv(Path(folder, "raw/gasoline.csv"))
    octane, spectra, errors = frame.pop("octane").to_numpy(), frame.to_numpy(), []
    for train, test in (np.split(order, [n]) for order in orders):
        with blas_threads():
            guesses = [f(spectra[train], octane[train], spectra[test]) for f in PREDICTORS.values()]
        errors.append(guesses - octane[test])
    return np.sqrt(np.mean(np.square(errors), axis=(0, 2)))


def by_pooled_covariance(train, labels, test):
    """The recipe of docs/clients.md."""
    classes = np.unique(labels)
    means = np.array([train[labels == each].mean(axis=0) for each in classes])
    fit = {"method": "cross_validated", "standardize": True, "categorical": "1"}
    slopes = widecov.estimate(
        train, **fit, covariates=labels, rhs=means, outputs="solution"
    ).solution
    return classes[np.argmax(test @ slopes.T - np.vecdot(means, slopes) / 2, axis=1)]


def by_scikit_learn(**options):
    model = LinearDiscriminantAnalysis(solver="lsqr", **options)
    return lambda train, labels, test: model.fit(train, labels).predict(test)


CLASSIFIERS = {
    'scikit-learn, `shrinkage="auto"`': by_scikit_learn(shrinkage="auto"),
    "the same with `WideCovariance()`": by_scikit_learn(covariance_estimator=WideCovariance()),
    "pooled `cross_validated`": by_pooled_covariance,
}


def labelled_sets(folder):
    sonar = pd.read_csv(Path(folder, "raw/sonar.all-data"), header=None)
    yield "sonar", sonar.iloc[:, :-1].to_numpy(), sonar.iloc[:, -1].to_numpy(str)
    spectra = pd.read_csv(Path(folder, "raw/gasoline.csv"))
    thirds = np.argsort(np.argsort(spectra.pop("octane").to_numpy())) // 20
    yield "gasoline, by thirds of octane", spectra.to_numpy(), thirds
    for name, load in (("wine", load_wine), ("breast cancer", load_breast_cancer)):
        yield name, *load(return_X_y=True)
    yield "digits", *load_digits(return_X_y=True)


def error_rates(case):
    data, labels, each = case
    found = []
    for seed in range(DRAWS):
        random, train = np.random.default_rng(seed), np.zeros(len(data), bool)
        for label in np.unique(labels):
            train[random.choice(np.flatnonzero(labels == label), each, replace=False)] = True
        with blas_threads(), warnings.catch_warnings(action="ignore"):
            guesses = [f(data[train], labels[train], data[~train]) for f in CLASSIFIERS.values()]
        found.append(np.mean(guesses != labels[~train], axis=1))
    return np.mean(found, axis=0)


def main(folder):
    with ProcessPoolExecutor() as pool:
        names = ("gasoline", "sst", "sonar", "usps", "colon", "sp500", "tse", "crypto")
        costs, moves = np.transpose(list(pool.map(shuffling, [(folder, n) for n in names])))
        table("with the columns shuffled", *names)
        row("log-likelihood lost", *(f"{x:.2f}" for x in costs))
        row("portfolio moved, of its gross size", *(f"{x:.0%}" for x in moves))

        shuffles = [np.random.default_rng(seed).permutation(60) for seed in range(DRAWS)]
        splits = {
            "40 shuffled rows train, ten times": (folder, shuffles, 40),
            "the first 50 rows train": (folder, [np.arange(60)], 50),
        }
        table("error of octane", *PREDICTORS)
        for name, errors in zip(splits, pool.map(octane_errors, splits.values()), strict=True):
            row(name, *(f"{x:.2f}" for x in errors))

        table("errors of classification, with 3 and 15 rows a class", *CLASSIFIERS)
        for name, data, labels in labelled_sets(folder):
            rates = zip(*pool.map(error_rates, [(data, labels, k) for k in (3, 15)]), strict=True)
            row(name, *(f"{few:.1%}; {more:.1%}" for few, more in rates))


if __name__ == "__main__":
    for folder in sys.argv[1:]:
        main(folder)
