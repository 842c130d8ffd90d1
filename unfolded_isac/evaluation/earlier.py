"""Setting aside what an earlier run left in a folder."""

import re
from functools import cached_property
from itertools import count
from pathlib import Path

TITLE = "# Evaluation"  # the first line of every report
_LINK = re.compile(r"\]\(([\w.-]+\.(?:csv|png|pdf))\)")


class Earlier:
    """A new subfolder, earlier-1, earlier-2 and so on, made when the first file moves there."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.used = False

    @cached_property
    def path(self) -> Path:
        return next(path for number in count(1) if not (path := self._folder / f"earlier-{number}").exists())

    def take_results(self) -> None:
        """Move a report and all that belongs to it. Other files in the folder are the user's, and stay."""
        report = self._folder / "report.md"
        text = report.read_text(encoding="utf-8", errors="replace") if report.is_file() else ""
        if text.startswith(TITLE):
            for name in (*_LINK.findall(text), "designs", "config.yaml", "report.md"):  # the list of them goes last
                self.take(name)

    def take(self, name: str) -> None:
        """Move one file or folder, if it is there."""
        if (self._folder / name).exists():
            (self.path / name).parent.mkdir(parents=True, exist_ok=True)
            (self._folder / name).rename(self.path / name)
            self.used = True
