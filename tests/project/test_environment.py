"""The set-up behind the README's two commands, with pip replaced by a recorder."""

import ast
import sys

import pytest

from scripts import environment


@pytest.fixture
def installs(monkeypatch):
    recorded, can_run = [], environment.can_run
    call = environment.subprocess.call

    def without_pip(command, **options):
        return call([*command, "--without-pip"] if "venv" in command else command, **options)

    monkeypatch.setattr(environment.subprocess, "call", without_pip)
    monkeypatch.setattr(environment, "install", lambda _, *arguments: recorded.append(arguments))
    monkeypatch.setattr(environment, "can_run", lambda folder, _: can_run(folder, "pass"))
    monkeypatch.delenv("TORCH", raising=False)
    return recorded


def test_an_old_python_is_told_so_before_anything_is_made(monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "version_info", (3, 9, 18))
    with pytest.raises(SystemExit, match=r"needs Python 3\.10 or later.* is 3\.9"):
        environment.prepare("test", tmp_path / "venv")
    assert not (tmp_path / "venv").exists()
    for name in ("environment", "demo", "test"):
        ast.parse((environment.ROOT / "scripts" / f"{name}.py").read_text(), feature_version=(3, 6))


def test_a_half_made_environment_is_made_again_and_a_whole_one_is_kept(installs, tmp_path):
    (tmp_path / "pyvenv.cfg").write_text("version = 3.9.18")
    assert environment.prepare("test", tmp_path).exists()
    assert "3.9.18" not in (tmp_path / "pyvenv.cfg").read_text()
    environment.prepare("test", tmp_path)
    assert installs == [("--editable", ".[test]")]


def test_a_named_torch_is_installed_first(installs, tmp_path, monkeypatch):
    monkeypatch.setenv("TORCH", "torch==2.5.1")
    environment.prepare("test", tmp_path)
    assert installs[0] == ("torch==2.5.1",)


def test_a_folder_of_other_files_is_never_cleared(installs, tmp_path):
    (tmp_path / "thesis.tex").write_text("")
    with pytest.raises(SystemExit, match="other files"):
        environment.prepare("test", tmp_path)
    assert (tmp_path / "thesis.tex").exists()
