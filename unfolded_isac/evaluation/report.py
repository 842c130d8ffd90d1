"""A run's folder: its tables as CSV, its figures as PNG and PDF, and a Markdown report that shows them."""

from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

from matplotlib.figure import Figure
from omegaconf import OmegaConf
from tqdm import tqdm

from unfolded_isac.atomic import atomic_write
from unfolded_isac.evaluation.earlier import Earlier
from unfolded_isac.workbench.tables import Row, markdown, notes, write_csv
from unfolded_isac.workbench.text import no_markup


class Report:
    """Text and tables are also printed.

    The folder's files stay as they are until the first result, so a run that is refused changes none. From then on
    every addition is on disk at once, so a run cut short keeps its results. Nothing that was there is overwritten.
    """

    def __init__(self, folder: Path, config: dict[str, Any]) -> None:
        self.folder = folder
        self.path = folder / "report.md"
        self.earlier = Earlier(folder)
        self._config = config
        self._parts: list[str] = []
        self._written: set[str] = set()
        try:
            folder.mkdir(parents=True, exist_ok=True)
            TemporaryFile(dir=folder).close()
        except OSError as error:
            raise OSError(f"output: could not write in {folder}: {error.strerror}") from error

    def text(self, paragraph: str) -> None:
        """Markdown. Pass a user's text through `code` or `no_markup`."""
        tqdm.write(f"{paragraph}\n")
        self._add(paragraph)

    def heading(self, title: str) -> None:
        self.text(f"## {title}")

    def table(self, rows: Sequence[Row], columns: Sequence[str] = ()) -> None:
        self.file("report.md")
        self.text(markdown(rows, columns))

    def data(self, name: str, rows: Sequence[Row]) -> None:
        """Save rows, and say why any of them failed or is zero."""
        if lines := notes(rows):
            self.text("\n".join(f"- {no_markup(line)}" for line in lines))
        write_csv(rows, self.file(f"{name}.csv"))
        self._add(f"Data: [{name}.csv]({name}.csv)")

    def figure(self, name: str, figure: Figure) -> None:
        for suffix in ("png", "pdf"):
            with atomic_write(self.file(f"{name}.{suffix}")) as partial:
                figure.savefig(partial, dpi=130)
            figure.set_layout_engine("none")  # the second format reuses the layout, which is most of the cost
        self._add(f"[![{name}]({name}.png)]({name}.pdf)")

    def file(self, name: str) -> Path:
        """Where to write a result. Any earlier file of that name has been set aside."""
        if not self._written:
            self._begin()
        if name not in self._written:
            self.earlier.take(name)
            self._written.add(name)
        return self.folder / name

    def _begin(self) -> None:
        self.earlier.take_results()
        for name in ("config.yaml", "report.md"):
            self.earlier.take(name)
            self._written.add(name)
        with atomic_write(self.folder / "config.yaml") as partial:
            OmegaConf.save(self._config, partial)
        self._save()

    def _add(self, part: str) -> None:
        self._parts.append(part)
        if self._written:
            self._save()

    def _save(self) -> None:
        with atomic_write(self.path) as partial:
            partial.write_text("\n\n".join(self._parts) + "\n", encoding="utf-8", errors="replace")
