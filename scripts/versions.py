"""Runs the core tests on the lowest versions that setup.cfg declares, and on the newest.

    python scripts/versions.py [lowest] [newest] [-- PYTEST_ARGUMENTS]

Each takes an environment of several gigabytes, in .venv-lowest or .venv-newest, or under the folder
that VENV_PARENT names.
"""

import configparser
import os
import sys
from pathlib import Path

from environment import ROOT, create, install, interpreter, run

CORE = """base checkpoint constraint core estimate games measure optimizer qp report routes rows
sets step"""
# These need a trainer, or a torch with FSDP2.
LEFT_OUT = "base/test_third_party.py", "core/test_distributed.py", "report/test_rates.py"
FOR_THE_TESTS = (
    "cvxpy",
    "hypothesis",
    "matplotlib",
    "pytest",
    "pytest-xdist",
    "scikit-learn",
    "tqdm",
)
REPORT = """
import importlib.metadata, platform
print("Python", platform.python_version())
for name in ("torch", "numpy", "daqp"):
    print(name, importlib.metadata.version(name))
"""


def requirements(which: str) -> list[str]:
    config = configparser.ConfigParser()
    config.read(ROOT / "setup.cfg")
    declared = config["options"]["install_requires"].split()
    if which == "newest":
        return ["--upgrade", *declared]
    # qpth needs NumPy 1, so only this environment can have it.
    return [*(each.replace(">=", "==") + ".*" for each in declared), "qpth"]


def main(arguments: list[str]) -> int:
    split = arguments.index("--") if "--" in arguments else len(arguments)
    chosen, failed = arguments[:split] or ["lowest", "newest"], False
    if set(chosen) - {"lowest", "newest"}:
        sys.exit(__doc__)
    for which in chosen:
        folder = Path(os.environ.get("VENV_PARENT", ROOT)) / f".venv-{which}"
        create(folder)
        install(folder, *requirements(which), *FOR_THE_TESTS)
        run(interpreter(folder), "-c", REPORT)
        tests = [f"tests/{name}" for name in CORE.split()]
        tests += [f"--ignore=tests/{name}" for name in LEFT_OUT]
        pytest = "-m", "pytest", "-q", "-n", "2", "--dist", "loadfile", *arguments[split + 1 :]
        failed |= bool(run(interpreter(folder), *pytest, *tests, OMP_NUM_THREADS="1"))
    return failed


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
