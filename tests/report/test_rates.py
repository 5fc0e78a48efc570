"""Ready-made rates, against fairlearn and scikit-learn."""

import numpy as np
import pytest
import torch
from fairlearn.metrics import MetricFrame, false_positive_rate, selection_rate
from sklearn.metrics import precision_score, recall_score, zero_one_loss
from torch.nn.functional import binary_cross_entropy_with_logits, one_hot

from examples.adult import load_adult
from examples.fairness import STEPS, batches_of, network
from support import assert_close
from torch_cgm import CGM, CGMAdam, NonFiniteError, rates

REFERENCES = {
    "selection": (lambda logits, _, **how: rates.selection(logits, **how), selection_rate),
    "recall": (rates.recall, recall_score),
    "false_positive": (rates.false_positive, false_positive_rate),
    "precision": (rates.precision, precision_score),
    "error": (rates.error, zero_one_loss),
}
every_rate = pytest.mark.parametrize(("ours", "theirs"), REFERENCES.values(), ids=REFERENCES)


def people(count=500):
    torch.manual_seed(0)
    numbers = torch.randint(3, (count,))
    logits = (torch.randn(count) + 0.5 * numbers - 0.4).requires_grad_()
    return logits, (logits + torch.randn(count) > 0).long(), numbers


@every_rate
def test_values_for_everyone_by_group_and_as_gaps(ours, theirs):
    logits, labels, numbers = people()
    given = {"y_true": labels.numpy(), "y_pred": (logits > 0).long().numpy()}
    frame = MetricFrame(metrics=theirs, sensitive_features=numbers.numpy(), **given)
    groups = one_hot(numbers).bool()
    assert_close(ours(logits, labels).value, frame.overall, 1e-6)
    assert_close(ours(logits[:, None], labels, groups=groups).value, frame.by_group, 1e-6)
    gaps = ours(logits, labels.float(), groups=groups, gap=True)
    assert_close(gaps.value, frame.by_group - frame.overall, 1e-6)


@every_rate
def test_the_surrogate_becomes_the_rate_as_the_logits_sharpen(ours, theirs):
    logits, labels, numbers = people()
    soft, sharp = (ours(s * logits, labels, groups=one_hot(numbers), gap=True) for s in (1, 1e5))
    assert_close(sharp.surrogate, soft.value.numpy(), 1e-4)
    assert torch.autograd.grad(soft.surrogate[0], logits)[0].abs().max() > 1e-5


def test_confident_logits_keep_a_gradient_and_infinite_ones_a_value():
    logits = torch.tensor([40.0, -200.0, -torch.inf, torch.inf], requires_grad=True)
    rate = rates.selection(logits)
    (slopes,) = torch.autograd.grad(rate.surrogate, logits)
    assert rate.value == 0.5 and (slopes[:2] > 0).all() and (slopes[2:] == 0).all()


@pytest.mark.parametrize("seed", [2, 7])
@pytest.mark.host_only
@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*too noisy for its bounds")
def test_a_tight_band_on_a_small_groups_recall_comes_to_rest(seed):
    """With a sigmoid for the surrogate, the gap swings ever wider and ends at 0.16 to 0.21."""
    torch.manual_seed(seed)
    training, _ = load_adult(2, 1)
    model = network(training.features.shape[1])
    optimizer = CGMAdam(model.parameters(), 3e-3)
    limits = [optimizer.add_constraint(lower=-0.003, upper=0.003) for _ in range(2)]
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, STEPS)

    def gaps(logits, people):
        given = {"labels": people.labels, "groups": people.groups[:, :2], "gap": True}
        return rates.recall(logits, **given), rates.false_positive(logits, **given)

    for _, batch in zip(range(STEPS), batches_of(training)):
        optimizer.zero_grad()
        loss = binary_cross_entropy_with_logits(logits := model(batch.features), batch.labels)
        sum((limit.term(gap) for limit, gap in zip(limits, gaps(logits, batch))), loss).backward()
        optimizer.step()
        schedule.step()
    assert max(gap.value.abs().max() for gap in gaps(model(training.features), training)) < 0.02


def test_the_error_of_many_classes_and_a_mean():
    logits, labels = torch.randn(200, 4), torch.randint(4, (200,))
    expected = zero_one_loss(labels.numpy(), logits.argmax(1).numpy())
    assert_close(rates.error(logits, labels).value, expected, 1e-6)
    by_class = [logits[labels == number, 0].mean().item() for number in range(4)]
    assert_close(rates.mean(logits[:, 0], groups=one_hot(labels)).value, by_class, 1e-6)


@pytest.mark.host_only
def test_counts_are_exact_in_half_precision():
    logits = torch.arange(-1000.0, 2001).bfloat16()
    with torch.autocast("cpu", torch.bfloat16):
        rate = rates.selection(logits, groups=torch.ones(3001, 1))
    assert rate.count == 3001 and rate.value == pytest.approx(2000 / 3001, rel=1e-6)


@pytest.mark.parametrize("style", ["term", "observe", "closure"])
@pytest.mark.long
def test_equalised_odds_in_two_lines_with_a_group_that_is_always_empty(style):
    torch.manual_seed(0)
    model = torch.nn.Linear(3, 1)
    optimizer = CGMAdam(model.parameters(), lr=0.03)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, 190)

    def batch(count=1024):
        inputs = torch.randn(count, 3)
        labels = inputs[:, 0] + inputs[:, 1] + torch.randn(count) > 0
        groups = torch.stack([inputs[:, 0] > 0, inputs[:, 0] <= 0, inputs[:, 0] > 99], 1)
        return model(inputs)[:, 0], labels, groups

    def gaps(rate, logits, labels, groups):
        return rate(logits, labels, groups=groups, gap=True)

    handles = {}
    for rate in rates.recall, rates.false_positive:
        closure = (lambda rate=rate: gaps(rate, *batch())) if style == "closure" else None
        handles[rate] = optimizer.add_constraint(closure, lower=-0.05, upper=0.05)
    for _ in range(190):
        optimizer.zero_grad()
        logits, labels, _ = given = batch()
        loss = binary_cross_entropy_with_logits(logits, labels.float())
        for rate, handle in handles.items() if style != "closure" else ():
            zero = getattr(handle, style)(gaps(rate, *given))
            loss = loss if zero is None else loss + zero
        loss.backward()
        optimizer.step()
        schedule.step()
    worst = max(gaps(rate, *batch(400_000)).value[:2].abs().max() for rate in handles)
    assert 0.035 < worst < 0.06


def test_many_equal_groups_are_averaged_from_the_first_step():
    optimizer = CGM([shift := torch.zeros((), requires_grad=True)])
    limit = optimizer.add_constraint(upper=0.3, name="rate")
    limit.observe(rates.selection(torch.randn(80) + shift, groups=one_hot(torch.arange(80) % 8)))
    optimizer.step()
    assert "rate/sample_violation" in optimizer.metrics()


@every_rate
def test_a_nan_logit_is_not_taken_for_a_refusal(ours, theirs):
    logits, labels, _ = people()
    optimizer = CGM([logits])
    limit = optimizer.add_constraint(upper=1.0, row_names=["all"])
    limit.observe(ours(logits.where(torch.arange(500) > 0, np.nan), labels))
    with pytest.raises(NonFiniteError, match="row 'all'"):
        optimizer.step()


@pytest.mark.parametrize(
    ("call", "advice"),
    [
        (lambda x, y, g: rates.recall(x, 2 * y - 1), "0 or 1"),
        (lambda x, y, g: rates.recall(x, y[1:]), "500 examples, but 499"),
        (lambda x, y, g: rates.selection(x, groups=g), "one_hot"),
        (lambda x, y, g: rates.selection(x, groups=one_hot(g).T), "groups has 3 rows"),
        (lambda x, y, g: rates.selection(x, gap=True), "needs groups"),
        (lambda x, y, g: rates.selection(torch.stack([x, x], 1)), "one number for each"),
        (lambda x, y, g: rates.error(torch.stack([x, x], 1), g), "from 0 to 1"),
        (lambda x, y, g: CGM([x]).add_constraint().term(rates.mean(x), weight=2), "alone"),
        (lambda x, y, g: CGM([x]).add_constraint(row_names="ab"), "must be a list"),
        (lambda x, y, g: CGM([x]).add_constraint(row_names=["a"]).observe(x), "1 row_names"),
    ],
)
def test_bad_input_names_its_cause(call, advice):
    with pytest.raises((ValueError, TypeError), match=advice):
        call(*people())
