"""The Markdown table of `benchmarks.quality` and its verdict on the two targets."""

from dataclasses import dataclass
from statistics import fmean, stdev

from benchmarks.peers import METHODS, OURS, PEERS
from benchmarks.quality_tasks import Task

Run = dict[str, float]

OBJECTIVE_TOLERANCE = 0.01
VIOLATION_RATIO = 0.5


def parse_setting(setting: str) -> tuple[str, dict[str, float]]:
    """Split `method:name=value,name=value` into the method and its options."""
    method, _, options = setting.partition(":")
    pairs = (option.split("=") for option in options.split(",") if option)
    return method, {name: float(value) for name, value in pairs}


@dataclass(frozen=True)
class Summary:
    """One setting's runs, a seed each."""

    setting: str
    runs: list[Run]

    @property
    def method(self) -> str:
        return parse_setting(self.setting)[0]

    def mean(self, figure: str) -> float:
        return fmean(run[figure] for run in self.runs)

    def spread(self, figure: str) -> float:
        return stdev(run[figure] for run in self.runs) if len(self.runs) > 1 else 0.0

    def cell(self, figure: str) -> str:
        return f"{self.mean(figure):.4g} ± {self.spread(figure):.2g}"


def table(task: Task, summaries: list[Summary]) -> str:
    def position(summary: Summary) -> tuple[int, list[float]]:
        method, options = parse_setting(summary.setting)
        return list(METHODS).index(method), list(options.values())[::-1]

    lines = [
        f"| Method | {task.objective} | Mean violation | Final violation | Runs | Wall s | CPU s |",
        "|---|---|---|---|---|---|---|",
    ]
    for summary in sorted(summaries, key=position):
        cells = [
            f"`{summary.setting}`",
            *map(summary.cell, ("objective", "mean_violation", "final_violation")),
            str(len(summary.runs)),
            f"{summary.mean('wall_seconds'):.1f}",
            f"{summary.mean('cpu_seconds'):.1f}",
        ]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def verdicts(task: Task, higher_is_better: bool, ours: Summary, peers: list[Summary]) -> list[str]:
    """Judge `ours` on both targets, each against the peer setting that is hardest to beat."""

    def cost(summary: Summary) -> float:
        return -summary.mean("objective") if higher_is_better else summary.mean("objective")

    def as_good(candidate: Summary, reference: Summary) -> bool:
        margin = OBJECTIVE_TOLERANCE * abs(cost(reference))
        if task.noisy_objective:
            # The reference's spread: an erratic candidate must not pass by being erratic.
            margin = max(margin, reference.spread("objective"))
        return cost(candidate) <= cost(reference) + margin

    def violation_verdict() -> str:
        rivals = [peer for peer in peers if as_good(peer, ours)]
        if not rivals:
            return "met: no peer's objective is as good"
        rival = min(rivals, key=lambda peer: peer.mean("mean_violation"))
        mine, theirs = ours.mean("mean_violation"), rival.mean("mean_violation")
        word = "met" if mine <= VIOLATION_RATIO * theirs else "MISSED"
        ratio = f" (ratio {mine / theirs:.2f})" if theirs else ""
        return f"{word}: {mine:.4g} against {theirs:.4g} for `{rival.setting}`{ratio}"

    def objective_verdict() -> str:
        rivals = [peer for peer in peers if peer.mean("final_violation") <= task.feasible_within]
        if not rivals:
            return "met: no peer ends feasible"
        rival = min(rivals, key=cost)
        word = "met" if as_good(ours, rival) else "MISSED"
        return (
            f"{word}: {ours.cell('objective')} against {rival.cell('objective')}"
            f" for `{rival.setting}`"
        )

    feasible = ours.mean("final_violation") <= task.feasible_within
    return [
        f"- Mean violation at most half that of any peer as good: {violation_verdict()}.",
        f"- Objective as good as the best peer that ends feasible: {objective_verdict()}.",
        f"- Ends feasible (violation at most {task.feasible_within:g}): "
        + ("yes." if feasible else "NO."),
    ]


def report(task: Task, higher_is_better: bool, results: dict[str, dict[str, Run]]) -> str:
    summaries = [Summary(setting, list(runs.values())) for setting, runs in results.items()]
    peers = [summary for summary in summaries if summary.method in PEERS]
    direction = "higher" if higher_is_better else "lower"
    parts = [
        table(task, summaries),
        f"Mean ± standard deviation across seeds. {task.objective}: {direction} is better.",
    ]
    for ours in summaries:
        if ours.method in OURS and peers:
            lines = verdicts(task, higher_is_better, ours, peers)
            parts.append("\n".join([f"`{ours.setting}`:", *lines]))
    return "\n\n".join(parts)
