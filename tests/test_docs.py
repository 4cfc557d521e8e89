"""The Python blocks of the README and of each page run, one after the other, as one script."""

import re

import pytest
from launch import ROOT, launch

import dolfinx_frac as frac

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_of(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text(), re.S | re.M))


@pytest.mark.parametrize("page", [page for page in PAGES if code_of(page)], ids=lambda p: p.name)
def test_code(page, tmp_path):
    (tmp_path / "page.py").write_text(code_of(page) + '\nprint("finished")')
    ranks = 2 * (page.name == "mpi.md")
    text = launch("page.py", cwd=tmp_path, ranks=ranks, MPLBACKEND="Agg")
    assert "finished" in text and "Warning" not in text


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links(page):
    for target in re.findall(r"\]\(([^)#]+)[^)]*\)", page.read_text()):
        assert (page.parent / target).exists(), target


def test_api_page_has_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in frac.__all__ if f"`{name}" not in text] == []
