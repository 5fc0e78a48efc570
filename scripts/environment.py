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
OLDEST_PYTHON = 3, 10


def interpreter(folder):
    return folder / "Scripts" / "python.exe" if os.name == "nt" else folder / "bin" / "python"


def can_run(folder, code):
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    try:
        return subprocess.call([str(interpreter(folder)), "-I", "-c", code], **quiet) == 0
    except OSError:
        return False


def create(folder):
    """Replaces what is there, if that is the remains of an environment."""
    own = {"pyvenv.cfg", "bin", "Scripts", "lib", "lib64", "Lib", "include", "Include"}
    names = {path.name for path in folder.glob("*")}
    is_ours = "pyvenv.cfg" in names or (names <= own and folder == ROOT / ".venv")
    if names and not is_ours:
        sys.exit(
            f"{folder} holds other files than a virtual environment. Set VENV to a new folder."
        )
    if Path(sys.prefix).resolve() == folder.resolve():
        sys.exit(f"{folder} is broken, and this Python runs from it. Deactivate it and try again.")
    if subprocess.call([sys.executable, "-m", "venv", "--clear", str(folder)]):
        sys.exit("Could not make a virtual environment. On Debian or Ubuntu, install python3-venv.")


def install(folder, *arguments):
    command = [str(interpreter(folder)), "-m", "pip", "install", "--quiet", *arguments]
    if subprocess.call(command, cwd=str(ROOT)):
        sys.exit(f"pip could not install {' '.join(arguments)}. Mend the cause and run this again.")


def prepare(extra, folder=None):
    """The environment's Python, with the project and one of its extras installed."""
    if sys.version_info < OLDEST_PYTHON:
        needed, found = (".".join(map(str, v[:2])) for v in (OLDEST_PYTHON, sys.version_info))
        sys.exit(f"torch-cgm needs Python {needed} or later, and {sys.executable} is {found}.")
    folder = folder or ROOT / os.environ.get("VENV", ".venv")
    torch = os.environ.get("TORCH", "").split()
    stamp = folder / ("installed-" + extra)
    wanted = repr((str(ROOT), torch)).encode() + (ROOT / "setup.cfg").read_bytes()
    is_sound = can_run(folder, f"import pip, sys; assert sys.version_info >= {OLDEST_PYTHON}")
    if is_sound and stamp.exists() and stamp.read_bytes() == wanted:
        return interpreter(folder)

    # An install that was cut off can leave packages that pip takes for whole. Then start again.
    for start_anew in (not is_sound, True):
        if start_anew:
            create(folder)
        print(f"Installing torch-cgm[{extra}] into {folder}", flush=True)
        if torch:
            install(folder, *torch)
        install(folder, "--editable", f".[{extra}]")
        if can_run(folder, "import torch_cgm"):
            stamp.write_bytes(wanted)
            return interpreter(folder)
    sys.exit(
        f"The install does not import. See why with: {interpreter(folder)} -c 'import torch_cgm'"
    )


def run(python, *arguments, **variables):
    return subprocess.call(
        [str(python), *arguments], cwd=str(ROOT), env=dict(os.environ, **variables)
    )


if __name__ == "__main__":
    prepare(sys.argv[1])
