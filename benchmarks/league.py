"""The protocol by which methods meet ten open-source peers on fifteen real data sets.

peer_scores.csv holds the peers' held-out log-likelihoods on these very splits, and
complex_peer_scores.csv those of seven others on three complex sets.
"""

from pathlib import Path

import numpy as np
import pandas as pd

from tests.support.data import fit
from tests.support.directions import first_component, shares

PEERS = pd.concat(
    pd.read_csv(Path(__file__).with_name(f"{kind}peer_scores.csv")) for kind in ("", "complex_")
)
DEVELOPED_ON = (
    *("sp500", "tse", "crypto", "fredmd", "eeg", "colon"),
    *("spi", "usps", "sonar", "gasoline", "sst", "traffic"),
)
NAMES = (*DEVELOPED_ON, "wheat", "mortality", "gut")
DIRECTIONS = ("leading component", "sum", "median variance")
COMPLEX_NAMES = ("wifi", "radar", "ultrasound")


def middle_columns(folder, name, width=200):
    data = np.load(Path(folder, f"{name}.npy"))
    data = data.astype(np.result_type(data, float))
    start = max(0, (data.shape[1] - width) // 2)
    return data[:, start : start + width]


def splits(folder, name, width=200):
    """Six pairs of training and test rows: windows of a long series, or else shuffles."""
    return splits_of(middle_columns(folder, name, width), PEERS[PEERS["data"] == name].iloc[0])


def splits_of(data, entry):
    """The same for any rows, by an `entry` that gives `train`, `test` and `series`."""
    spare = len(data) - entry.train - entry.test
    for index in range(6):
        if entry.series and spare > 0:
            rows = data[index * spare // 5 :]
        else:
            rows = data[np.random.default_rng(index).permutation(len(data))]
        yield rows[: entry.train], rows[entry.train : entry.train + entry.test]


def score(method, train, test, **options):
    """Log-likelihood per sample and variable."""
    form = fit(method, train, **options).form
    return form.log_likelihood(test - train.mean(axis=0)).mean() / train.shape[1]


def large_directions(folder, name, treatment="nothing"):
    """`blend`'s variances over the training rows', as `shares` lists them, by the median split."""
    component = first_component(middle_columns(folder, name))
    return np.median([shares(x, component, treatment) for x, _ in splits(folder, name)], axis=0)


def cells_of(ratios):
    """A sum that hardly varies, as of log-ratios, has no ratio worth showing."""
    return [f"{ratio:.2f}" if ratio < 1e3 else "" for ratio in ratios]


def margin(name, scores):
    """The median lead over the splits, against the peer that makes it smallest; and that peer."""
    peers = PEERS[PEERS["data"] == name]
    leads = np.median(np.asarray(scores) - peers.filter(like="split_").to_numpy(), axis=1)
    return leads.min(), peers["peer"].iloc[leads.argmin()]


def worst_lead(name, scores):
    """The least lead on any split, against whichever peer is best on that split."""
    return np.min(
        scores - PEERS[PEERS["data"] == name].filter(like="split_").to_numpy().max(axis=0)
    )
