"""Changing the method's constants for one run, to see what each mechanism is for."""

import argparse
import ast
import math
from contextlib import AbstractContextManager, nullcontext
from unittest.mock import patch

from torch_cgm import _constants as constants


def changes(text: str) -> dict[str, float]:
    """From NAME=X,NAME=Y."""
    pairs = (each.split("=") for each in text.split(",") if each)
    found = {name: math.inf if value == "inf" else ast.literal_eval(value) for name, value in pairs}
    if unknown := [name for name in found if not hasattr(constants, name)]:
        raise argparse.ArgumentTypeError(f"there is no constant {unknown[0]}")
    return found


def switched(changed: dict[str, float]) -> AbstractContextManager:
    return patch.multiple(constants, **changed) if changed else nullcontext()
