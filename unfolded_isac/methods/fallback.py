"""A network's answer where its layers end at an infeasible design, though they began at a feasible one.

The layers project only roughly, so they may step just past a floor that the finish cannot restore. That is rare, but
such an instance scores 0, which costs a small batch more than all else that the network gets wrong.
"""

import numpy as np

from unfolded_isac.methods.pieces import patched
from unfolded_isac.system.design import Design
from unfolded_isac.system.piece import Piece, Prepared
from unfolded_isac.system.statement.fields import as_array


def with_fallback(network: Prepared, start_alone: Prepared) -> Prepared:
    """The network's designs, but the start's for each instance on which only that is feasible."""

    def run(piece: Piece, warm: Design | None) -> Design:
        design = network.run(piece, warm)
        if all(design.feasible.tolist()):  # for one instance, a list is far quicker than an array
            return design
        infeasible = np.flatnonzero(~as_array(design.feasible))
        at_start = start_alone.run(piece.select(infeasible), None)
        saved = np.flatnonzero(as_array(at_start.feasible))
        return patched(design, infeasible[saved], at_start[saved]) if len(saved) else design

    return Prepared(run, min(network.size, start_alone.size))
