"""A smoothed row's value and multiplier stay true while a second party moves the value."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from support import parameter, seeded, step_along
from torch_cgm import CGM, CGMAdam, CGMError, CheckpointError

pytestmark = pytest.mark.filterwarnings("ignore:.*stayed violated:torch_cgm.CGMWarning")

# From the step's number and the row's own part, to the measured level.
PARTIES = {
    "undoes": lambda step, own, size: size,
    "pushes": lambda step, own, size: own + size * step / 50,
    "swings": lambda step, own, size: own + size * math.sin(step / 15),
    "jumps": lambda step, own, size: own + size * (step // 70 % 2),
}
settings = {
    "optimizer_class": st.sampled_from([CGM, CGMAdam]),
    "smoothing": st.sampled_from(["auto", 0.95, 0.99]),
    "noise": st.sampled_from([0.003, 0.03, 0.3]),
    "seed": st.integers(0, 1000),
}


def play(optimizer_class, smoothing, noise, seed, level, steps):
    """The objective drives the row up. Gives measurements, values and multipliers by step."""
    rng, x, record = np.random.default_rng(seed), parameter(np.zeros(4)), []
    optimizer = optimizer_class([x], lr=0.02)
    handle = optimizer.add_constraint(upper=0.0, smoothing=smoothing)
    for step in range(steps):
        measured = level(step, x.sum().item()) + noise * rng.normal()
        handle.observe(measured, surrogate=x.sum())
        step_along(optimizer, [x], x.detach().numpy() - 1)
        record.append((measured, handle.value.item(), handle.multiplier.item()))
    return np.array(record).T


@seeded(20)
@given(party=st.sampled_from(sorted(PARTIES)), size=st.floats(0.1, 3), **settings)
@pytest.mark.long
def test_the_value_stays_among_the_recent_measurements(party, size, **options):
    def level(step, own):
        return PARTIES[party](step, own, size)

    measured, values, _ = play(**options, level=level, steps=160)
    recent = np.lib.stride_tricks.sliding_window_view(measured, 15)[15:]
    strays = values[29:] - values[29:].clip(recent.min(1), recent.max(1))
    assert np.abs(strays).max() < 3 * options["noise"] + 0.02 * size


@seeded(12)
@given(depth=st.floats(0.1, 3), **settings)
@pytest.mark.long
def test_a_row_that_is_measured_well_inside_for_long_has_no_multiplier(depth, **options):
    inside = -depth - 5 * options["noise"]
    *_, multipliers = play(**options, level=lambda step, _: inside if step > 60 else 1, steps=370)
    assert multipliers[:60].max() > 0 and not multipliers[-60:].any()


def gains(smoothing, measurements):
    """Of many rows that nothing moves, from how far the last measurement draws each value."""
    optimizer = CGM([x := parameter(np.zeros(measurements.shape[1]))], lr=0.0)
    handle = optimizer.add_constraint(upper=1e9, smoothing=smoothing)
    for sample in torch.tensor(measurements):
        before = handle.value
        handle.observe(x + sample)
        step_along(optimizer, [x], np.zeros(len(x)))
    return ((handle.value - before) / (sample - before)).numpy()


@pytest.mark.parametrize(("smoothing", "least"), [("auto", 0.05), (0.98, 0.02), (0.5, 0.5)])
def test_each_row_finds_its_own_memory_up_to_the_one_given(smoothing, least):
    noise = np.random.default_rng(0).normal(size=(200, 100))
    wandering = noise.cumsum(0).cumsum(0)
    noisy, smooth = np.split(gains(smoothing, np.hstack([noise, wandering])), 2)
    assert (
        noisy.min() > 0.999 * least and np.median(noisy) < 2.5 * least and np.median(smooth) > 0.7
    )


def test_a_gain_does_not_depend_on_the_measurement_that_it_weighs():
    noise = np.random.default_rng(0).normal(size=(50, 20))
    outlying = np.vstack([noise[:-1], 1000 * noise[-1]])
    assert gains("auto", outlying) == pytest.approx(gains("auto", noise))


@pytest.mark.parametrize("smoothing", ["Auto", "0.9", "", False, 1.0])
def test_any_other_smoothing_is_refused(smoothing):
    with pytest.raises(CGMError, match="smoothing of constraint 'rate'"):
        CGM([parameter([0.0])]).add_constraint(smoothing=smoothing, name="rate")


@pytest.mark.parametrize(("saved", "loaded"), [(0.5, "auto"), ("auto", 0.9), (0.0, "auto")])
def test_a_smoothed_run_can_resume_under_auto(saved, loaded):
    x = parameter([2.0])
    first, second = CGM([x], lr=0.1), CGM([x], lr=0.1)
    old = first.add_constraint(lambda: x * 1, upper=1.0, smoothing=saved)
    new = second.add_constraint(lambda: x * 1, upper=1.0, smoothing=loaded)
    for _ in range(40):
        step_along(first, [x], [-1.0])
    if not saved:
        with pytest.raises(CheckpointError, match="smoothing"):
            second.load_state_dict(first.state_dict())
        return
    second.load_state_dict(first.state_dict())
    assert torch.equal(new.value, old.value)
    step_along(second, [x], [-1.0])
    assert (x.item(), new.multiplier.item()) == pytest.approx((1, 1), abs=1e-3)
