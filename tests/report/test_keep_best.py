import io

import pytest
import torch
from torch import nn

from torch_cgm import CGM, CGMError, CGMWarning, CheckpointError, KeepBest, rates


class Candidates:
    """A weight of at most 1 is met."""

    def __init__(self):
        self.model, self.norm = nn.Linear(1, 1), nn.BatchNorm1d(1)
        self.optimizer = CGM(self.model.parameters())
        self.optimizer.add_constraint(lambda: self.model.weight, upper=1.0)
        self.best = KeepBest(self.model, self.norm)

    def offer(self, weight, objective):
        self.model.weight.data.fill_(weight)
        self.norm.running_mean.fill_(weight)
        with self.optimizer.evaluating() as report:
            pass
        return self.best.update(report, objective=torch.tensor(objective))

    def held(self):
        return self.model.weight.item(), self.norm.running_mean.item()


def test_it_keeps_the_lowest_objective_among_met_reports():
    run = Candidates()
    offers = [(3, 0.0), (0.5, 5.0), (0.25, 4.0), (2, -9.0), (0.75, 4.5), (0, torch.nan)]
    assert [run.offer(*each) for each in offers] == [True, True, True, False, False, False]
    assert run.best.restore() and run.held() == (0.25, 0.25)


def test_with_none_met_it_keeps_the_least_violation_and_says_so():
    run = Candidates()
    with pytest.raises(CGMError, match="no weights"):
        run.best.restore()
    for offer in [(torch.nan, -1.0), (3, 0.0), (2, 9.0), (4, -9.0)]:
        run.offer(*offer)
    with pytest.warns(CGMWarning, match="least violation, 1"):
        assert not run.best.restore()
    assert run.held() == (2, 2)


def test_weights_that_read_inside_on_too_little_data_are_called_unclear():
    model = nn.Linear(1, 1)
    optimizer, best = CGM(model.parameters()), KeepBest(model)
    limit = optimizer.add_constraint(upper=0.1)
    with optimizer.evaluating() as report:
        limit.observe(rates.selection(-torch.ones(5)))
    best.update(report, 0.0)
    with pytest.warns(CGMWarning, match="only unclear"):
        assert not best.restore()


def test_it_is_saved_with_a_run():
    run, resumed, file = Candidates(), Candidates(), io.BytesIO()
    run.offer(0.5, 1.0)
    saved = run.best.state_dict()
    run.offer(0.25, 0.0)
    assert all(tensor.is_cpu for tensor in saved["weights"].values())
    torch.save(saved, file)
    resumed.best.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert not resumed.offer(0.75, 2.0)
    assert resumed.best.restore() and resumed.held() == (0.5, 0.5)
    with pytest.raises(CheckpointError, match="weight"):
        KeepBest(nn.Linear(2, 1), run.norm).load_state_dict(saved)
