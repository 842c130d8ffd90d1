"""A run's folder: its tables as CSV, its figures as PNG and PDF, and a Markdown report that shows them."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure
from tqdm import tqdm

from unfolded_isac.atomic import atomic_write
from unfolded_isac.workbench.tables import Row, markdown, write_csv


class Report:
    """Text and tables are also printed. Every addition is on disk at once, so a run cut short keeps its results."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.path = folder / "report.md"
        self._parts: list[str] = []

    def text(self, paragraph: str) -> None:
        tqdm.write(f"{paragraph}\n")
        self._add(paragraph)

    def heading(self, title: str) -> None:
        self.text(f"## {title}")

    def table(self, rows: Sequence[Row], columns: Sequence[str] = ()) -> None:
        self.text(markdown(rows, columns))

    def data(self, name: str, rows: Sequence[Row]) -> None:
        write_csv(rows, self.folder / f"{name}.csv")
        self._add(f"Data: [{name}.csv]({name}.csv)")

    def figure(self, name: str, figure: Figure) -> None:
        for suffix in ("png", "pdf"):
            with atomic_write(self.folder / f"{name}.{suffix}") as partial:
                figure.savefig(partial, dpi=130)
            figure.set_layout_engine("none")  # the second format reuses the layout, which is most of the cost
        self._add(f"[![{name}]({name}.png)]({name}.pdf)")

    def _add(self, part: str) -> None:
        self._parts.append(part)
        with atomic_write(self.path) as partial:
            partial.write_text("\n\n".join(self._parts) + "\n", encoding="utf-8")
