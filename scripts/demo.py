"""Installs what is needed, then trains a classifier under demographic parity."""

import sys

from environment import prepare, run

sys.exit(run(prepare("examples"), "examples/parity.py", *sys.argv[1:]))
