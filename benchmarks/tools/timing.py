"""Measuring time and memory so that two sides can be compared within one run."""

import gc
import time
from collections.abc import Callable
from statistics import median

import torch
from torch.profiler import ProfilerActivity, profile

Action = Callable[[], object]

WARM_UP_CALLS = 6
TURN_SECONDS = 0.05


def take_turns(*actions: Action, seconds: float, cycle: int = 1) -> list[list[float]]:
    """Each action's seconds per call, turn by turn. A turn is a whole number of `cycle`s."""
    calls = []
    for action in actions:
        slowest = min(_per_call(action, 1) for _ in range(WARM_UP_CALLS))
        calls.append(cycle * max(round(TURN_SECONDS / slowest / cycle), 1))
    times: list[list[float]] = [[] for _ in actions]
    end = time.perf_counter() + seconds
    while time.perf_counter() < end or len(times[0]) < 5:
        for action, count, record in zip(actions, calls, times):
            record.append(_per_call(action, count))
    return times


def compare(ours: Action, theirs: Action, seconds: float, cycle: int = 1) -> tuple[float, ...]:
    """The median time of each side, and the median of their ratio over neighbouring turns."""
    mine, other = take_turns(ours, theirs, seconds=seconds, cycle=cycle)
    return median(mine), median(other), median(a / b for a, b in zip(mine, other))


def peak_bytes(build: Callable[[], Action], steps: int = 5) -> int:
    """The most tensor memory held at once while building a trainer and taking some steps."""
    gc.collect()
    if torch.get_default_device().type == "cuda":
        return _peak_bytes_on_cuda(build, steps)
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as record:
        action = build()
        for _ in range(steps):
            action()
        del action
        gc.collect()
    events = [e for e in record.profiler.kineto_results.events() if e.name() == "[memory]"]
    held = peak = 0
    for event in sorted(events, key=lambda event: event.start_ns()):
        held += event.nbytes()
        peak = max(peak, held)
    return peak


def _peak_bytes_on_cuda(build: Callable[[], Action], steps: int) -> int:
    torch.cuda.reset_peak_memory_stats()
    before, action = torch.cuda.memory_allocated(), build()
    for _ in range(steps):
        action()
    return torch.cuda.max_memory_allocated() - before


def _per_call(action: Action, calls: int) -> float:
    device = torch.get_default_device()
    wait = torch.get_device_module(device).synchronize
    torch.set_default_device(None)  # Having one slows every call of torch.
    wait()
    start = time.perf_counter()
    for _ in range(calls):
        action()
    wait()
    seconds = time.perf_counter() - start
    torch.set_default_device(None if device.type == "cpu" else device)
    return seconds / calls
