"""Stein risks over the paper's three experiments, from dense, literal code: p = 200, 60 trials.

They are a re-computation that agrees with the paper's prose, not the author's own table.
`rotation_bound` is the risk of the best eigenvalues for the sample eigenvectors, given the truth.
"""

import csv
from pathlib import Path


def reference_risks():
    """(n, eta, condition) → method → (mean, standard error)"""
    with Path(__file__).with_name("reference_risks.csv").open() as file:
        rows = [{key: float(value) for key, value in row.items()} for row in csv.DictReader(file)]
    return {
        (int(row["n"]), row["eta"], row["condition"]): {
            method: (row[method], row[f"{method}_stderr"])
            for method in row
            if f"{method}_stderr" in row
        }
        for row in rows
    }
