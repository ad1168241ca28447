"""How long `blend` takes on stock returns: one estimate, a stored fit, and a backtest's windows.

The argument is the folder of data.
"""

import sys
import time

import numpy as np
from sklearn.covariance import LedoitWolf
from threadpoolctl import threadpool_limits

import widecov
from benchmarks import league
from benchmarks.report import hardware, table
from benchmarks.small import in_turns, line
from benchmarks.speed import data_of

WINDOWS, STEP = 200, 5
PEER = "`LedoitWolf().fit`"


def estimate(rows, **options):
    return widecov.estimate(rows, method="blend", **options)


def stored_fit(rows):
    return widecov.fit(rows, method="blend")


def on_one_thread(work):
    def limited(*arguments):
        with threadpool_limits(1):
            return work(*arguments)

    return limited


def each_of(samples, ours, theirs, repeats):
    """The mean seconds that each contender takes for one of the `samples`."""
    works = (lambda: [*map(ours, samples)], lambda: [*map(theirs, samples)])
    return [seconds / len(samples) for seconds in in_turns(*works, 3, repeats)]


def single_fits(label, samples, most):
    """The peer is also timed on one thread, where it is steadier, and at these sizes quicker."""
    line(
        f"an estimate, {label}",
        PEER,
        *each_of(samples, estimate, LedoitWolf().fit, (1, 5)),
        most=most,
    )
    ours, theirs = on_one_thread(each_of)(samples, estimate, LedoitWolf().fit, (1, 5))
    line("the same, both on one thread", PEER, ours, theirs, most=most)
    ours, theirs = each_of(samples, stored_fit, estimate, (1, 1))
    line("a stored fit of the same, with its error bars", "that estimate", ours, theirs, most=2.7)


def backtest(returns):
    rows, options = returns[: 250 + STEP * (WINDOWS - 1)], {"outputs": "variances"}

    def batch():
        return widecov.estimate_many(rows, method="blend", window=250, step=STEP, **options)

    def loop():
        return [estimate(rows[STEP * k :][:250], **options) for k in range(WINDOWS)]

    seconds, answers = zip(*map(once, (batch, loop, on_one_thread(batch))), strict=True)
    np.testing.assert_allclose(answers[0].variances, [x.variances for x in answers[1]], rtol=1e-8)
    np.testing.assert_allclose(answers[0].variances, answers[2].variances, rtol=1e-8)
    work = f"`estimate_many`, {WINDOWS} windows of sp500 at 250 × 200"
    line(work, "a loop over `estimate`", seconds[0], seconds[1], least=1)
    line("the same", "that call on one core", seconds[0], seconds[2], least=1.7)


def once(work):
    started = time.perf_counter()
    result = work()
    return time.perf_counter() - started, result


def main(folder):
    print(hardware())
    table("work", "peer", "widecov, ms", "peer, ms", "ratio", "target")
    returns = league.middle_columns(folder, "sp500")
    starts = np.linspace(0, len(returns) - 250, 10).astype(int)
    single_fits("sp500 at 250 × 200", [returns[start:][:250] for start in starts], 12)
    single_fits("made-up data at 60 × 200", [data_of(60, 200)] * 5, 10)
    single_fits("sp500 at 60 × 200", [returns[start:][:60] for start in starts], 10)
    backtest(returns)


if __name__ == "__main__":
    main(sys.argv[1])
