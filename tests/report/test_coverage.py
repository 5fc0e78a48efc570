"""By simulation: a true value just outside its bound is seldom called met."""

import numpy as np
import pytest
import torch
from scipy.stats import binom, binomtest

from torch_cgm import CGM, rates

pytestmark = pytest.mark.host_only
CONFIDENCE, TRIALS = 0.9, 300
MOST_WRONG = binom.ppf(0.995, TRIALS, 1 - CONFIDENCE)


def reports(feed, trials, **bounds):
    rng, optimizer = np.random.default_rng(0), CGM([torch.zeros(1)])
    limit = optimizer.add_constraint(name="rows", **bounds)
    for _ in range(trials):
        with optimizer.evaluating(CONFIDENCE) as report, torch.no_grad():
            feed(limit, rng)
        yield report["rows"]


def gaussian(batches, rows=1):
    def feed(limit, rng):
        for values in rng.normal(size=(batches, rows)):
            limit.observe(torch.tensor(values))

    return feed, 0.0


def weighted(limit, rng):
    for counts in rng.poisson([0.7, 3, 30], size=(8, 3)):
        values = rng.normal(size=3) / np.sqrt(np.maximum(counts, 1))
        limit.observe(
            np.where(counts, values, np.nan), torch.zeros(3), mask=counts > 0, weight=counts
        )


def rare_batches(chance, offset=0.0):
    def feed(limit, rng):
        for share in rng.binomial(50, chance, size=10) / 50:
            limit.observe(torch.tensor(share + offset))

    return feed, chance + offset


def skewed(limit, rng):
    limit.observe(rates.mean(torch.tensor(rng.lognormal(sigma=1.5, size=60))))


def rare_events(chance):
    return lambda limit, rng: limit.observe(
        rates.mean(torch.tensor(rng.random(500) < chance))
    ), chance


def gap(share, own, others):
    def feed(limit, rng):
        members = rng.random(300) < share
        accepted = rng.random(300) < np.where(members, own, others)
        limit.observe(
            rates.selection(torch.tensor(accepted - 0.5), groups=torch.tensor(members), gap=True)
        )

    return feed, (1 - share) * (own - others)


CASES = {
    "two batches": gaussian(2),
    "five batches": gaussian(5),
    "twenty rows": gaussian(5, 20),
    "masks and weights": (weighted, 0.0),
    "no batch shows it": rare_batches(1e-4),
    "nor with its bound taken off": rare_batches(1e-4, -0.002),
    "a few batches show it": rare_batches(6e-3),
    "skewed examples": (skewed, np.exp(1.5**2 / 2)),
    "no example shows it": rare_events(1e-3),
    "a few examples show it": rare_events(0.01),
    "a gap": gap(0.3, 0.5, 0.4),
    "a small group's gap": gap(0.02, 0.3, 0.05),
    "a large group's gap": gap(0.98, 0.9, 0.1),
}


@pytest.mark.parametrize("side", ["upper", "lower"])
@pytest.mark.parametrize(("feed", "truth"), CASES.values(), ids=CASES)
@pytest.mark.long
def test_no_row_is_wrongly_met_more_often_than_the_confidence_allows(feed, truth, side):
    bound = {side: truth + (1e-9 if side == "lower" else -1e-9)}
    assert sum("met" in found.verdicts for found in reports(feed, TRIALS, **bound)) <= MOST_WRONG


@pytest.mark.parametrize(
    ("case", "room"), [("five batches", 2.5), ("a few examples show it", 0.02), ("a gap", 0.15)]
)
def test_a_row_well_inside_is_met_and_one_well_outside_violated(case, room):
    feed, truth = CASES[case]
    assert sum(f.verdict == "met" for f in reports(feed, 40, upper=truth + room)) >= 36
    assert sum(f.verdict == "violated" for f in reports(feed, 40, lower=truth + room)) >= 36


@pytest.mark.parametrize("events", [0, 3, 200])
def test_a_rates_interval_is_clopper_and_pearsons_however_it_is_batched(events):
    def feed(limit, _):
        for logits in (events - 0.5 - torch.arange(200.0)).split(70):
            limit.observe(rates.selection(logits))

    (found,) = reports(feed, 1)
    expected = binomtest(events, 200).proportion_ci(1 - 2 * (1 - CONFIDENCE))
    assert (found.low, found.high) == pytest.approx(expected, abs=1e-9)


def test_the_data_that_it_asks_for_are_about_enough():
    def feed(count):
        return lambda limit, _: limit.observe(rates.mean(torch.arange(count) % 10 == 0))

    optimizer = CGM([torch.zeros(1)])
    limit = optimizer.add_constraint(upper=0.11)
    with optimizer.evaluating(CONFIDENCE) as report:
        feed(400)(limit, None)
    factor = float(str(report).split("needs about ")[1].split()[0])
    less, enough = (next(reports(feed(int(n * factor) * 10), 1, upper=0.11)) for n in (20, 44))
    assert (less.verdict, enough.verdict) == ("unclear", "met")
