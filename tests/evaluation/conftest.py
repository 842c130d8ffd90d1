import csv
import sys
from contextlib import suppress

import pytest
import torch
from configs import composed
from matplotlib.layout_engine import ConstrainedLayoutEngine
from omegaconf import OmegaConf

from unfolded_isac import cli
from unfolded_isac.evaluation.bench import Bench
from unfolded_isac.evaluation.report import Report
from unfolded_isac.evaluation.run import evaluate
from unfolded_isac.network.checkpoint import save_network
from unfolded_isac.network.unrolled import Network

TINY = ["instances=6", "slow_instances=2", "device=cpu"]


def number(text):
    with suppress(ValueError):
        return float(text)
    return text or None


class Results:
    """A run's folder, as a user reads it."""

    def __init__(self, folder):
        self.folder = folder
        self.report = (folder / "report.md").read_text(encoding="utf-8")

    def rows(self, name, **wanted):
        with (self.folder / f"{name}.csv").open(encoding="utf-8") as file:
            rows = [{key: number(text) for key, text in row.items()} for row in csv.DictReader(file)]
        return [row for row in rows if all(row[key] == value for key, value in wanted.items())]

    def row(self, name, **wanted):
        (row,) = self.rows(name, **wanted)
        return row

    def shows(self, *figures):
        """Whether each figure is a PNG and a PDF, and in the report."""
        return all(
            (self.folder / f"{name}.png").read_bytes().startswith(b"\x89PNG")
            and (self.folder / f"{name}.pdf").read_bytes().startswith(b"%PDF")
            and f"({name}.png)" in self.report
            for name in figures
        )


@pytest.fixture(scope="session")
def config():
    return composed


@pytest.fixture(scope="session")
def study(tmp_path_factory):
    """Evaluate a few instances in a new folder."""

    def run(*overrides):
        folder = tmp_path_factory.mktemp("evaluation")
        with pytest.MonkeyPatch.context() as patch:  # arranging the panels is much of a tiny run's cost
            patch.setattr(ConstrainedLayoutEngine, "execute", lambda *_: None)
            return Results(evaluate(composed("evaluate", *TINY, f"output='{folder}'", *overrides)))

    return run


@pytest.fixture
def no_figures(monkeypatch):
    """Drawing is most of a tiny run's cost."""
    monkeypatch.setattr(Report, "figure", lambda *_: None)


@pytest.fixture
def bench(tmp_path):
    return Bench(OmegaConf.to_container(composed("evaluate", *TINY)), tmp_path)


@pytest.fixture(scope="session")
def weights(tmp_path_factory):
    """The file of an untrained network, so that no test rests on the shipped weights."""

    def saved(layer="nqt", layers=2):
        torch.manual_seed(0)
        path = tmp_path_factory.mktemp("weights") / "weights.safetensors"
        save_network(Network(layer, layers, hidden=4), path, {})
        return path

    return saved


@pytest.fixture
def command(monkeypatch, tmp_path):
    """Call the console script in this process, from an empty directory."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("HYDRA_FULL_ERROR", raising=False)

    def called(*arguments):
        monkeypatch.setattr(sys, "argv", ["unfolded-isac-evaluate", *arguments])
        cli.evaluate()

    return called
