"""The kinds of layer that a network can unroll. A new one is two functions, and one line in `LAYERS`."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

from torch import Tensor

from unfolded_isac.algorithm.linearisation import Damping
from unfolded_isac.algorithm.nqt import Step, first_iterate, nqt_layer
from unfolded_isac.algorithm.preconditioned import VARIANTS, first_point, preconditioned_layer
from unfolded_isac.algorithm.priced import Round
from unfolded_isac.algorithm.subspace import Scene
from unfolded_isac.network.steps import dampings, nqt_steps


def _values_by_name(step: Any) -> dict[str, Tensor]:
    return step._asdict()


class Kind(NamedTuple):
    """One kind of layer.

    Attributes:
        method: The name under which `solve` runs a network of these layers.
        steps: From the scene, the start and the schedule's outputs for users and rows, to each layer's parameters.
        run: From the scene, the start, those parameters and the network's revision, to each layer's design.
        by_name: From one layer's parameters to those that TensorBoard shows. By default, a named tuple's fields.
    """

    method: str
    steps: Callable[[Scene, Round, Tensor, Tensor], list[Any]]
    run: Callable[[Scene, Round, Iterable[Any], int], Iterator[Tensor]]
    by_name: Callable[[Any], dict[str, Tensor]] = _values_by_name


def _nqt_layers(scene: Scene, start: Round, steps: Iterable[Step], _revision: int) -> Iterator[Tensor]:
    iterate = first_iterate(scene, start.sent)
    for step in steps:
        iterate = nqt_layer(scene, iterate, step)
        yield iterate.sent


def _nqt_parameters(step: Step) -> dict[str, Tensor]:
    return {"momentum": step.momentum, **_values_by_name(step.tuning)}


def _preconditioned_layers(scene: Scene, start: Round, steps: Iterable[Damping], revision: int) -> Iterator[Tensor]:
    point = first_point(scene, start.sent, start.loads, start)
    for step in steps:
        point = preconditioned_layer(scene, point, step, VARIANTS[revision])
        yield point.sent


LAYERS = {
    "nqt": Kind("unfolded", nqt_steps, _nqt_layers, by_name=_nqt_parameters),
    "preconditioned": Kind("preconditioned", dampings, _preconditioned_layers),
}
