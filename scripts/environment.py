"""Makes the project's virtual environment. It must parse on any Python, to say when one is too old.

    python scripts/environment.py EXTRA

VENV names the folder (default .venv). TORCH names a torch to install, such as torch==2.13.0;
without it pip takes the one that the platform offers.
"""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def interpreter(folder):
    return folder / "Scripts" / "python.exe" if os.name == "nt" else folder / "bin" / "python"


def run(python, *arguments, **variables):
    return subprocess.call(
        [str(python), *arguments], cwd=str(ROOT), env=dict(os.environ, **variables)
    )


def create(folder):
    if not interpreter(folder).exists() and run(sys.executable, "-m", "venv", str(folder)):
        sys.exit("Could not make a virtual environment. On Debian or Ubuntu, install python3-venv.")


def install(folder, *arguments):
    if run(interpreter(folder), "-m", "pip", "install", "--quiet", *arguments):
        sys.exit(f"pip failed in {folder}. Mend the cause, or delete that folder, and try again.")


def prepare(extra):
    """The environment's Python, with the project and one of its extras installed."""
    if sys.version_info < (3, 10):  # noqa: UP036
        sys.exit(f"torch-cgm needs Python 3.10 or later, and {sys.executable} is older.")
    folder = ROOT / os.environ.get("VENV", ".venv")
    create(folder)
    print(f"Installing torch-cgm[{extra}] into {folder}", flush=True)
    install(folder, *os.environ.get("TORCH", "").split(), "--editable", f".[{extra}]")
    return interpreter(folder)


if __name__ == "__main__":
    prepare(sys.argv[1])
