"""The README and the manual are checked as they stand in their files."""

import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import torch_cgm.huggingface
import torch_cgm.sb3

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


def text(page):
    return page.read_text(encoding="utf-8")


README, *MANUAL = [page for page in PAGES if BLOCK.search(text(page))]


@pytest.mark.parametrize(
    "page",
    [README, *(pytest.param(page, marks=pytest.mark.long) for page in MANUAL)],
    ids=lambda page: page.name,
)
def test_code_blocks_run(page, tmp_path):
    """Each page is one program, in its own process because Accelerate keeps global state."""
    strict = "import warnings, torch_cgm; warnings.simplefilter('error', torch_cgm.CGMWarning)"
    script = tmp_path / "page.py"
    header = f"import sys; sys.path.insert(0, {str(ROOT)!r})"
    script.write_text("\n".join([header, strict, *BLOCK.findall(text(page))]), encoding="utf-8")
    run = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, timeout=240)
    assert run.returncode == 0, run.stderr.decode()


def anchors(page):
    headings = re.findall(r"^#+ (.*)", text(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", BLOCK.sub("", text(page))):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), anchor


def test_the_reference_covers_every_public_name_and_argument():
    modules = torch_cgm, torch_cgm.rates, torch_cgm.sb3, torch_cgm.huggingface
    names = [name for module in modules for name in module.__all__]
    for function in (torch_cgm.CGM, torch_cgm.CGMAdam, torch_cgm.CGM.add_constraint):
        names += [name for name in inspect.signature(function).parameters if name != "self"]
    names += [name for name in vars(torch_cgm.Constraint) if not name.startswith("_")]
    reference = text(ROOT / "docs" / "api.md")
    assert [name for name in names if not re.search(rf"\b{name}\b", reference)] == []
