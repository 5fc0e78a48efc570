"""What a step with `observe` costs beside an earlier revision's, taking turns in one run.

python -m benchmarks.since HEAD
"""

import argparse
import importlib
import io
import subprocess
import sys
import tempfile
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

import torch_cgm
from benchmarks.problems import workloads as w
from benchmarks.speed import TIMES, line

# Releases before 0.3.0 have no "auto", which stands for this.
SAMPLED = {"smoothing": 0.95}
CASES = {
    "60-64-64-4, 1 sampled": (w.policy_network(1), SAMPLED),
    "The same in `Constrained`, 1 sampled": (w.policy_network(1), SAMPLED | {"wrapped": True}),
    "60-64-64-5, 4 sampled": (w.policy_network(4), SAMPLED),
    "60-64-64-5, 4 exact": (w.policy_network(4), {}),
    "A million, 1 sampled": (w.mlp(1), SAMPLED),
    "A million, 4 sampled": (w.mlp(4), SAMPLED),
    "A million, 16 sampled": (w.mlp(16), SAMPLED),
    "A million, 4 exact": (w.mlp(4), {}),
    "A million, 4,096 exact": (w.per_example(4096), {}),
    "12 layers, 1 sampled": (w.deep(1), SAMPLED),
    "12 layers, 4 exact": (w.deep(4), {}),
    "12 layers, 512 sampled": (w.per_example(512, w.deep), SAMPLED),
    "12 layers, 512 exact": (w.per_example(512, w.deep), {}),
    "Ten million, 1 sampled": (w.mlp(1, inputs=1620, hidden=2450), SAMPLED),
}


def package_at(revision: str, folder: Path) -> ModuleType:
    """Imported under another name, so that it runs beside today's."""
    name, root = "earlier_torch_cgm", Path(__file__).parent.parent
    command = ["git", "archive", "--format=zip", f"--prefix={name}/", f"{revision}:torch_cgm"]
    archive = subprocess.run(command, cwd=root, capture_output=True)
    if archive.returncode:
        sys.exit(f"git has no torch_cgm at {revision}: {archive.stderr.decode().strip()}")
    zipfile.ZipFile(io.BytesIO(archive.stdout)).extractall(folder)
    sys.path.append(str(folder))
    return importlib.import_module(name)


def lines(earlier: ModuleType, revision: str, seconds: float) -> Iterator[str]:
    yield TIMES
    for case, (workload, options) in CASES.items():
        ours, theirs = (w.cgm(workload, package=each, **options) for each in (torch_cgm, earlier))
        yield line(case, revision, (ours, theirs), seconds)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("revision", help="a commit or a tag of this clone")
    parser.add_argument("--seconds", type=float, default=15.0, help="time spent on each case")
    arguments = parser.parse_args(argv)
    with tempfile.TemporaryDirectory() as folder:
        earlier = package_at(arguments.revision, Path(folder))
        for package in (torch_cgm, earlier):
            # The workloads stay violated on purpose.
            warnings.simplefilter("ignore", package.CGMWarning)
        for text in lines(earlier, arguments.revision, arguments.seconds):
            print(text, flush=True)


if __name__ == "__main__":
    main()
