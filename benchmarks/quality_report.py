"""Which peer settings `benchmarks.quality` compares with, and its tables and plot."""

import math
from pathlib import Path
from statistics import fmean, stdev
from typing import NamedTuple

import matplotlib.pyplot as plt

from benchmarks.quality_tasks import TASKS, Task
from benchmarks.storage import Run

OURS = "cgm"
SEARCH_SEED, SEEDS = 10, range(11, 16)
Results = dict[str, dict[str, Run]]


class Summary(NamedTuple):
    """One setting's runs, a seed each. A lower objective is better."""

    setting: str
    runs: list[Run]

    @property
    def objective(self) -> float:
        return fmean(run["objectives"][-1] for run in self.runs)

    @property
    def spread(self) -> float:
        return stdev(run["objectives"][-1] for run in self.runs)

    @property
    def final_violation(self) -> float:
        return fmean(run["violations"][-1] for run in self.runs)

    @property
    def mean_violation(self) -> float:
        return fmean(fmean(run["violations"]) for run in self.runs)

    @property
    def seconds(self) -> float:
        return fmean(run["seconds"] for run in self.runs)


def summaries(results: Results, seeds: range | list[int] = SEEDS) -> list[Summary]:
    """The peer settings that were run on all of these seeds."""
    return [
        Summary(setting, [runs[str(seed)] for seed in seeds])
        for setting, runs in results.items()
        if setting != OURS and all(str(seed) in runs for seed in seeds)
    ]


def within(share: float, objective: float) -> float:
    return objective + share * abs(objective)


def best_within(tolerance: float, settings: list[Summary]) -> Summary:
    """The best objective at this final violation, or failing that the least violation."""
    return min(settings, key=lambda s: (max(s.final_violation, tolerance), s.objective))


def finalists(task: Task, results: Results) -> list[str]:
    """From the search: the best objectives at three violations, and the steadiest near the best."""
    searched = summaries(results, [SEARCH_SEED])
    chosen = [best_within(share * task.tolerance, searched) for share in (1, 0.2, 3)]
    for share in (0.01, 0.05):
        near = [s for s in searched if s.objective <= within(share, chosen[0].objective)]
        chosen.append(min(near, key=lambda s: s.mean_violation))
    return list(dict.fromkeys(summary.setting for summary in chosen))


def best_peer(task: Task, results: Results) -> Summary:
    return best_within(task.tolerance, summaries(results))


def beats(peer: Summary, ours: Summary) -> bool:
    """On both objective and final violation, by more than rounding."""
    is_better = within(1e-4, peer.objective) < ours.objective
    return is_better and peer.final_violation < ours.final_violation - 1e-6


def time_to_good(task: Task, summary: Summary, best: list[float]) -> float:
    """The median seconds to a feasible model within 1% of the seed's `best` objective."""
    times = []
    for run, goal in zip(summary.runs, best):
        points = list(zip(run["objectives"], run["violations"]))
        good = [o <= within(0.01, goal) and v <= task.tolerance for o, v in points]
        times.append(run["seconds"] * (good.index(True) + 1) / len(good) if any(good) else math.inf)
    return sorted(times)[len(times) // 2]


def best_by_seed(task: Task, settings: list[Summary]) -> list[float]:
    """The best objective of any feasible final model."""
    return [
        min(
            (run["objectives"][-1] for run in runs if run["violations"][-1] <= task.tolerance),
            default=math.inf,
        )
        for runs in zip(*(summary.runs for summary in settings))
    ]


def _rows(name: str, results: Results) -> tuple[list[str], list[str]]:
    task, peers = TASKS[name], summaries(results)
    ours, rival = Summary(OURS, [results[OURS][str(s)] for s in SEEDS]), best_peer(task, results)
    ends = [f"{s.objective:.5g} ± {s.spread:.2g}, {s.final_violation:.1e}" for s in (ours, rival)]
    beaten = sum(beats(peer, ours) for peer in peers)
    steadiness = "no peer is as good"
    if as_good := [peer for peer in peers if peer.objective <= within(0.01, ours.objective)]:
        least = min(peer.mean_violation for peer in as_good)
        steadiness = f"{ours.mean_violation:.2g} / {least:.2g} = "
        steadiness += f"{ours.mean_violation / least:.2f}" if least else "∞"
    best, searched = best_by_seed(task, [ours, *peers]), summaries(results, [SEARCH_SEED])
    times = [time_to_good(task, summary, best) for summary in (ours, rival)]
    # The search ran at another time. Its runs all cost about the same.
    search = len(searched) * rival.seconds
    return [name, *ends, f"`{rival.setting}`", f"{beaten} of {len(peers)}", steadiness], [
        name,
        *("never" if time == math.inf else f"{time:.1f}" for time in times),
        f"{search:.0f} ({len(searched)} runs)",
        f"{ours.seconds / rival.seconds:.2f}",
    ]


def tables(results: dict[str, Results]) -> str:
    headings = (
        "Task|Ours: objective, final violation|The best feasible peer|Its setting"
        "|Peers ahead on both|Mean violation, ours / the least at our objective",
        "Task|Ours, s|The peer's best setting, s|Its search, s|Whole run, ours / theirs",
    )
    parts = []
    for heading, rows in zip(headings, zip(*(_rows(*each) for each in results.items()))):
        lines = [heading.split("|"), ["---"] * len(rows[0]), *rows]
        parts.append("\n".join(f"| {' | '.join(cells)} |" for cells in lines))
    return "\n\n".join(parts)


def plot(results: dict[str, Results], path: Path) -> None:
    height = math.ceil(len(results) / 4)
    figure, panels = plt.subplots(height, 4, figsize=(13, 3 * height), layout="constrained")
    for panel, (name, runs) in zip(panels.flat, results.items()):
        ours, tolerance = Summary(OURS, list(runs[OURS].values())), TASKS[name].tolerance
        for label, settings, style in [
            ("Peer setting, search seed", summaries(runs, [SEARCH_SEED]), {"c": "0.65", "s": 12}),
            ("Best of those, five seeds", summaries(runs), {"c": "C1", "s": 30}),
            ("CGMAdam, five seeds", [ours], {"c": "C0", "s": 150, "marker": "*"}),
        ]:
            points = [(s.final_violation / tolerance, s.objective) for s in settings]
            panel.scatter(*zip(*points), label=label, **style)
        span = 0.25 * abs(ours.objective)
        best = min(ours.objective, best_peer(TASKS[name], runs).objective)
        panel.set_xscale("symlog", linthresh=0.1)
        panel.axvline(1, color="0.3", linestyle="--", linewidth=0.8)
        panel.set(title=name, xlim=(-0.02, 100), ylim=(best - span / 2, ours.objective + span))
    for panel in panels.flat[len(results) :]:
        panel.set_axis_off()
    figure.legend(*panels.flat[0].get_legend_handles_labels(), loc="lower right", borderaxespad=6)
    figure.supxlabel("Final violation, in units of the task's tolerance")
    figure.supylabel("Objective (lower is better)")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=85)
    plt.close(figure)
