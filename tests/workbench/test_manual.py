"""The manual's examples, as they are written."""

import re
from pathlib import Path

from matplotlib import pyplot

DOCS = Path(__file__).resolve().parents[2] / "docs"


def test_zero_forcing_stands_beside_auto_in_15_lines_and_the_other_examples_run(tmp_path, monkeypatch, capsys):
    first, *others = re.findall(r"```python\n(.*?)```", (DOCS / "workbench.md").read_text(encoding="utf-8"), re.S)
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
