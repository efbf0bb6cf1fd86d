"""Every Python snippet of the README and the manual runs, each page from top to bottom."""

import re
import textwrap
from pathlib import Path

import pytest
from support import python

ROOT = Path(__file__).parents[1]
NEEDS = {"backends.rst": "torch", "large.rst": "distributed"}


def snippets(page):
    text = page.read_text(encoding="utf-8")
    fenced = re.findall(r"```python\n(.*?)```", text, flags=re.DOTALL)
    indented = re.findall(r"code-block:: python\n((?:\n|   .*\n)+)", text)
    return fenced + [textwrap.dedent(block) for block in indented]


PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.rst"))] if snippets(page)]


@pytest.mark.parametrize(
    "page", PAGES, ids=lambda page: f"{page.name}-{NEEDS.get(page.name, 'numpy')}"
)
def test_snippets(page):
    needs = NEEDS.get(page.name, "numpy")
    pytest.importorskip(needs)
    code = "\n".join([*snippets(page), "print('done')"])
    assert python(["-W", "error::UserWarning", "-c", code], frameworks=needs == "torch").endswith(
        "done"
    )


def test_the_main_job_of_the_readme(tmp_path):
    (script,) = re.findall(
        r"&& python (gallery/\S+)", (ROOT / "README.md").read_text(encoding="utf-8")
    )
    output = python([str(ROOT / script)], frameworks=True, cwd=tmp_path, env={"MPLBACKEND": "Agg"})
    stock, ours = map(float, re.findall(r"marginal error (\S+)", output))
    assert ours <= 1e-9 < 1e-4 < stock
    assert (tmp_path / "colour_transfer.png").stat().st_size > 10_000
