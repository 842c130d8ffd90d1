"""The two parts of an accuracy limit that the kernel leaves to PyTorch: the echo's rows, and the last word.

The kernel judges by the power along the worst rows. That is the Fisher information, unless unknowns can hardly be told
apart, and there it is too high. So the margin that a design reports comes from `Echo.information`.
"""

from dataclasses import replace

import numpy as np
import torch

from unfolded_isac.system.design import Design
from unfolded_isac.system.echo import Echo
from unfolded_isac.system.metrics import LEAST_INFORMATION, TOLERANCE
from unfolded_isac.system.powers import columns_of
from unfolded_isac.system.rows import BOUND, Rows


def echo_arrays(echo: Echo) -> tuple[np.ndarray, np.ndarray]:
    """Its rows [B,Q,N] and slopes [B,A,Q·Q]."""
    rows, slopes = (np.ascontiguousarray(part.numpy(force=True)) for part in (echo.rows, echo.slopes.flatten(2)))
    return rows, slopes


@torch.no_grad()
def judged_exactly(design: Design, echo: Echo, rows: Rows) -> Design:
    """A design of the kernel, as arrays, with the true margin of its accuracy limit."""
    block, span = next((block, span) for block, span in rows.layout.spans if block.echo)
    sent = columns_of(torch.from_numpy(design.beams), torch.from_numpy(design.artificial_noise))
    reached = echo.information(sent, block.size).numpy() / rows.table[:, span, BOUND]
    margin = 1 - reached.min(1).clip(min=LEAST_INFORMATION) ** -0.5
    feasible = design.feasible & (margin >= -TOLERANCE)
    margins = design.margins | {block.name: margin}
    return replace(design, margins=margins, feasible=feasible, score=np.where(feasible, design.score, 0.0))
