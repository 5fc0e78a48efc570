import json

import pytest

from benchmarks.population import cli
from benchmarks.population.kinds import KINDS
from benchmarks.population.runs import drawn

SLICE = range(200, 203)
KNOWN = {"pruning": pytest.mark.xfail(reason="Seed 201's lr cannot reach its bound", strict=True)}


@pytest.mark.parametrize("kind", [pytest.param(k, marks=KNOWN.get(k, ())) for k in KINDS])
@pytest.mark.long
def test_a_slice_of_each_kinds_draws_does_not_fail(kind):
    found = cli.verdicts([(kind, seed) for seed in SLICE], {})
    assert found and not any(verdict.ours.fails for verdict in found), cli.report(found)


@pytest.mark.long
def test_a_draw_fails_if_nothing_holds_its_constraint(monkeypatch):
    monkeypatch.setattr("torch_cgm.Constraint.observe", lambda *_, **__: None)
    monkeypatch.setattr("torch_cgm.Constraint.term", lambda *_, **__: 0.0)
    (verdict,) = cli.verdicts([("detector", 0)], {})
    assert verdict.ours.is_outside and "1 of 1 draws fail" in cli.report([verdict])


def test_every_reported_draw_has_stored_peers():
    keys = {f"{kind} {seed}" for kind in KINDS for seed in (*SLICE, *range(*cli.REPORTED_SEEDS))}
    assert keys <= json.loads(cli.STORED.read_text()).keys()


def test_a_draw_depends_on_its_kind_and_seed_alone():
    first, other, again = (drawn("detector", seed) for seed in (0, 1, 0))
    assert (first[0], first[1].upper) == (again[0], again[1].upper) != (other[0], other[1].upper)
