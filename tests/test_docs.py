"""Every Python snippet of the README and the manual runs, each page from top to bottom."""

import inspect
import re
import textwrap
from pathlib import Path

import ot
import ot.coot
import pytest
from support import python

from pot_accel.plugin.table import SEAMS

ROOT = Path(__file__).parents[1]
NEEDS = {"training.rst": "torch", "cluster.rst": "distributed"}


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


def coverage():
    """For each name in the manual's table, what its column "by name" says."""
    rows = (ROOT / "docs" / "coverage.rst").read_text(encoding="utf-8").split("   * - ")[2:]
    cells = (row.split("\n     - ") for row in rows)
    return {
        name: by_name for names, by_name, *_ in cells for name in re.findall(r"``(\w+)``", names)
    }


def test_the_coverage_table_has_every_public_function_that_is_patched():
    patched = {seam.path.partition(":")[2].partition(".")[0] for seam in SEAMS}
    assert {name for name in patched if not name.startswith("_")} <= coverage().keys()


@pytest.mark.parametrize(("name", "by_name"), coverage().items())
def test_the_coverage_table_says_which_functions_take_a_method(name, by_name):
    modules = (
        ot.bregman,
        ot.unbalanced,
        ot.unbalanced._sinkhorn,
        ot.da,
        ot.gromov,
        ot.partial,
        ot.optim,
        ot.coot,
    )
    function = next(getattr(module, name) for module in (ot, *modules) if hasattr(module, name))
    parameters = {*inspect.signature(function).parameters}
    seam = next((seam for seam in SEAMS if seam.path.endswith(f":{name}")), None)
    if seam and seam.knows == "method":
        parameters.add("method")
    # The `method` of solve_gromov is that of its outer loop.
    is_for_pot = name == "solve_gromov" or (seam and seam.only_if)
    takes_one = not is_for_pot and parameters & {
        "method",
        "method_sinkhorn",
        "unbalanced_solver",
        "kwargs",
    }
    assert by_name == ("yes" if takes_one else "no")


def test_the_main_job_of_the_readme(tmp_path):
    (script,) = re.findall(
        r"&& python (gallery/\S+)", (ROOT / "README.md").read_text(encoding="utf-8")
    )
    output = python([str(ROOT / script)], frameworks=True, cwd=tmp_path, env={"MPLBACKEND": "Agg"})
    assert re.findall(r" s +(\w+)", output) == ["UNUSABLE", "right", "right"]
    assert (tmp_path / "colour_transfer.png").stat().st_size > 10_000
