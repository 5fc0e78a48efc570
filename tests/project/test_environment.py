"""The set-up behind the README's two commands, with venv and pip replaced by a recorder."""

import ast
import sys

import pytest

from scripts import environment


@pytest.fixture
def commands(monkeypatch, tmp_path):
    recorded = []
    monkeypatch.setattr(environment, "run", lambda _, *arguments: recorded.append(arguments[1:]))
    monkeypatch.setenv("VENV", str(tmp_path))
    monkeypatch.delenv("TORCH", raising=False)
    return recorded


def test_an_old_python_is_told_so_before_anything_is_made(commands, monkeypatch):
    monkeypatch.setattr(sys, "version_info", (3, 9, 18))
    with pytest.raises(SystemExit, match=r"needs Python 3\.10 or later"):
        environment.prepare("test")
    assert not commands
    for name in ("environment", "demo", "test"):
        ast.parse((environment.ROOT / "scripts" / f"{name}.py").read_text(), feature_version=(3, 6))


def test_an_environment_is_made_once_and_takes_the_named_torch(commands, monkeypatch, tmp_path):
    python = environment.prepare("test")
    python.parent.mkdir(), python.touch()
    monkeypatch.setenv("TORCH", "torch==2.5.1")
    environment.prepare("examples")
    assert commands == [
        ("venv", str(tmp_path)),
        ("pip", "install", "--quiet", "--editable", ".[test]"),
        ("pip", "install", "--quiet", "torch==2.5.1", "--editable", ".[examples]"),
    ]
