"""A TensorBoard event file, written at once.

`SummaryWriter` writes from a thread, which loses the last events to a kill, and dies out of sight on a full disk.
"""

import io
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard.summary import hparams, text


def first_scalars(folder: Path) -> dict[str, float]:
    """The first value of each curve in a folder of event files, which may not exist."""
    if not folder.is_dir():
        return {}
    events = EventAccumulator(str(folder)).Reload()
    return {tag: events.Scalars(tag)[0].value for tag in events.Tags()["scalars"]}


class EventFile:
    def __init__(self, folder: Path, first_step: int) -> None:
        """Begin a new file. TensorBoard hides whatever earlier files hold from `first_step` on."""
        self.path = folder / f"events.out.tfevents.{time.time_ns()}"
        self._append(file_version="brain.Event:2")
        self._append(step=first_step, session_log=SessionLog(status=SessionLog.START))

    def scalars(self, values: Mapping[str, Any], step: int) -> None:
        entries = [Summary.Value(tag=tag, simple_value=float(value)) for tag, value in values.items()]
        self._append(step=step, summary=Summary(value=entries))

    def figure(self, tag: str, figure: Figure, step: int) -> None:
        png = io.BytesIO()
        figure.savefig(png, format="png")
        width, height = figure.canvas.get_width_height()
        image = Summary.Image(width=width, height=height, encoded_image_string=png.getvalue())
        self._append(step=step, summary=Summary(value=[Summary.Value(tag=tag, image=image)]))

    def text(self, tag: str, content: str) -> None:
        """Shown as it is: TensorBoard reads Markdown, in which an indented block is code."""
        self._append(summary=text(tag, "\n".join(f"    {line}" for line in content.splitlines())))

    def hyperparameters(self, settings: Mapping[str, Any], headline_tags: list[str]) -> None:
        """The settings, and the scalars to show beside them."""
        values = {key: str(value) if isinstance(value, list) else value for key, value in settings.items()}
        for summary in hparams(values, dict.fromkeys(headline_tags, 0)):
            self._append(summary=summary)

    def _append(self, **content: Any) -> None:
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with self.path.open("ab") as file:
                RecordWriter(file).write(Event(wall_time=time.time(), **content).SerializeToString())
        except OSError as error:
            raise OSError(
                f"could not write {self.path}: {error.strerror}; the last saved state is unchanged"
            ) from error
