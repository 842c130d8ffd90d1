"""The manual's examples and the tutorial, as they are written."""

import re
from pathlib import Path

import nbformat
from matplotlib import pyplot
from nbclient import NotebookClient

DOCS = Path(__file__).resolve().parents[2] / "docs"


def test_zero_forcing_stands_beside_auto_in_15_lines_and_the_other_examples_run(tmp_path, monkeypatch, capsys):
    page = (DOCS / "guide" / "workbench.md").read_text(encoding="utf-8")
    first, *others = re.findall(r"```python\n(.*?)```", page, re.S)
    assert len(first.splitlines()) <= 15
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(first, names)
    assert re.search(r"^zero-forcing .*leakage 100%.*\nauto +\d\d\.\d\d ±", capsys.readouterr().out, re.M)
    assert (tmp_path / "snr.png").read_bytes().startswith(b"\x89PNG")
    axes = pyplot.gca()
    assert [text.get_text() for text in axes.get_legend().texts] == ["zero-forcing", "auto"]
    assert axes.get_xlabel() == "SNR (dB)"
    for example in others:
        exec(example, names)
    pyplot.close("all")


def test_the_tutorial_runs_and_shows_what_its_text_says(tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)  # it would replace the notebook's own
    notebook = nbformat.read(DOCS / "tutorial.ipynb", 4)
    claims = """
assert design.feasible.all() and guarded.feasible.all() and quiet.feasible.all()
assert exposed.leakage.max() > 2 * guarded.leakage.max()
assert aware.feasible.all() and unaware.leakage.max() > 1 and aware.artificial_noise.shape[-1] > 1
assert quiet.pattern(-50).max() < 0.0101 < design.pattern(-50).max()
assert by_snr.score[:, 0].max() == 0 < by_snr.rate[:, 0].min()
"""
    notebook.cells.append(nbformat.v4.new_code_cell(claims))
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", ())]
    assert sum("image/png" in data for data in shown) == 5
    assert any("<td>zero-forcing</td>" in data.get("text/html", "") for data in shown)
