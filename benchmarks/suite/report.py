"""The suite's table."""

from statistics import fmean, pstdev
from typing import NamedTuple

from benchmarks.tasks import Ending, Task

HEADING = (
    "| Task | Objective | Violation | Mean violation | Modes | Warnings | Seconds | Verdict |\n"
    + "|---" * 8
    + "|"
)


class Run(NamedTuple):
    ending: Ending
    warned: bool
    seconds: float


def misses(task: Task, endings: list[Ending], peer: Ending | None) -> list[str]:
    """Each run must meet an exact answer. Beside a peer the means count, and any collapse."""
    if peer is None:
        wrong = [
            not (abs(each.objective) <= task.slack and each.violation <= task.tolerance)
            for each in endings
        ]
        return [f"{sum(wrong)} of {len(wrong)} miss"] * any(wrong)
    ours = mean_of(endings)
    found = {
        "behind": not ours.objective <= peer.objective + task.slack * abs(peer.objective),
        "outside": not ours.violation <= max(peer.violation, task.tolerance),
        "fewer modes": peer.modes and round(ours.modes or 0) < round(peer.modes),
        "collapses": peer.modes and min(each.modes or 0 for each in endings) < peer.modes / 2,
    }
    return [name for name, is_true in found.items() if is_true]


def mean_of(endings: list[Ending]) -> Ending:
    return Ending(*(fmean(x or 0 for x in xs) if any(xs) else xs[0] for xs in zip(*endings)))


def line(name: str, task: Task, runs: list[Run]) -> str:
    """Our mean with the peer's in brackets, or beside an exact answer our worst run."""
    endings, peer = [run.ending for run in runs], task.peer and task.peer()
    objectives = [each.objective for each in endings]
    if peer is None:
        worst = max(each.violation for each in endings)
        cells = [f"{max(objectives, key=abs):+.2%}", f"{worst:.2g}", "", ""]
    else:
        ours = mean_of(endings)
        spread = pstdev(objectives) if abs(ours.objective) < float("inf") else float("nan")
        cells = [f"{ours.objective:.5g} ± {spread:.2g} ({peer.objective:.5g})"]
        cells += [f"{a or 0:.2g} ({b:.2g})" if b is not None else "" for a, b in zip(ours, peer)][
            1:
        ]
    cells += [f"{sum(run.warned for run in runs) or ''}", f"{fmean(r.seconds for r in runs):.1f}"]
    return f"| `{name}` | {' | '.join(cells)} | {', '.join(misses(task, endings, peer)) or 'ok'} |"
