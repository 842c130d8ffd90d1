"""The kinds of layer that a network can unroll. A new one is two functions, and one line here."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

from torch import Tensor

from unfolded_isac.algorithm.nqt import Step, first_iterate, nqt_layer
from unfolded_isac.algorithm.preconditioned import VARIANTS, Damping, first_point, preconditioned_layer
from unfolded_isac.algorithm.priced import Round
from unfolded_isac.algorithm.subspace import Scene
from unfolded_isac.network.steps import dampings, nqt_steps


class Kind(NamedTuple):
    method: str  # the name under which `solve` runs it
    steps: Callable[[Scene, Round, Tensor, Tensor], list[Any]]  # each layer's parameters, from the schedule's outputs
    run: Callable[[Scene, Round, Iterable[Any], int], Iterator[Tensor]]  # each layer's design, in a network's revision


def _nqt_layers(scene: Scene, start: Round, steps: Iterable[Step], _: int) -> Iterator[Tensor]:
    iterate = first_iterate(scene, start.sent)
    for step in steps:
        iterate = nqt_layer(scene, iterate, step)
        yield iterate.sent


def _preconditioned_layers(scene: Scene, start: Round, steps: Iterable[Damping], revision: int) -> Iterator[Tensor]:
    point = first_point(scene, start.sent, start.loads, start)
    for step in steps:
        point = preconditioned_layer(scene, point, step, VARIANTS[revision])
        yield point.sent


LAYERS = {
    "nqt": Kind("unfolded", nqt_steps, _nqt_layers),
    "preconditioned": Kind("preconditioned", dampings, _preconditioned_layers),
}
