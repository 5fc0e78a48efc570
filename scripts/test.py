"""Installs what is needed, then runs the tests. Arguments go to pytest."""

import sys

from environment import prepare, run

PYTEST = "-m", "pytest", "-q", "-n", "2", "--dist", "loadfile"

sys.exit(run(prepare("test"), *PYTEST, *sys.argv[1:], OMP_NUM_THREADS="1"))
