"""Every example, the notebook, and every Python snippet in the README and the docs."""

import os
import re
import runpy
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).parents[2]
SHOWN = {
    "battery": "-13.44097985",
    "cart_pole_mpc": "3.150",
    "delayed_harvest": "profit 56.87649, final stock 3.441",
    "doedel": "0.2845931",
    "feedback_gain": "with the gain: ends 2.",
    "fishing_on_off": "cost 1.349674, fishing from 2.46 to 4.25 and 5.14 to 5.46",
    "free_final_time": "t = 1.41540375",
    "from_opti": "release",
    "inverted_pendulum": "11.7744315",
    "kinetics_fit": "2.7447e-04 ± 2.32e-05",
    "launcher": "7529.712",
    "motivating_example": "2.099745",
    "periodic_orbit": "period 7.629874",
    "pyomo_dae": "release",
    "quadrotor_mpc": "6.0    0.07",
    "several_optima": "3.584428",
    "state_constraint": "converged",
    "swing_up": "jump       at time allowed = 6.1323",
    "trade_off": "6.287778",
}


@pytest.mark.parametrize("name", sorted(path.stem for path in (ROOT / "examples").glob("*.py")))
def test_example(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")
    script = ROOT / "examples" / f"{name}.py"
    runpy.run_path(str(script), run_name="__main__")
    assert SHOWN[name] in capsys.readouterr().out
    assert bool(list(tmp_path.glob("figures/*.png"))) == ("savefig" in script.read_text(encoding="utf-8"))


def test_notebook(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    notebook = nbformat.read(ROOT / "examples" / "inverted_pendulum.ipynb", as_version=4)
    assert all(cell.execution_count for cell in notebook.cells if cell.cell_type == "code")
    NotebookClient(notebook, timeout=200, resources={"metadata": {"path": str(tmp_path)}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    text = "".join(output.get("text", "") for output in outputs)
    assert re.search(r"J +9.4105 +9.410507\d +9.410[45]", text)
    assert re.search(r"J = +61.4\d+ +found a fold\nnu_f to 1 .* came back to zero multipliers", text)
    assert sum("image/png" in output.get("data", {}) for output in outputs) >= 5


PAGES = [
    page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if "```python" in page.read_text("utf-8")
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_snippets(page, tmp_path, monkeypatch, capsys):
    """A page's snippets share their names. The comment after a print is a part of what it prints."""
    monkeypatch.chdir(tmp_path)
    names = {}
    for snippet in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        exec(compile(snippet, page.name, "exec"), names)
        printed = capsys.readouterr().out
        for promised in re.findall(r"^ *print\(.*\)  # (.*)$", snippet, re.MULTILINE):
            assert promised in printed
