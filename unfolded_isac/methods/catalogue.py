"""The methods of `solve`. A new one is a function from a `Batch` to a `Solution`, and one line here."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

from unfolded_isac.algorithm.reference import iterate
from unfolded_isac.baselines.null_steering import null_steering
from unfolded_isac.baselines.sdr import sdr
from unfolded_isac.baselines.slsqp import slsqp
from unfolded_isac.methods.auto import first_network, prepare_auto
from unfolded_isac.methods.backends import prepare_network
from unfolded_isac.methods.fallback import with_fallback
from unfolded_isac.methods.measured import chunk_size, measured
from unfolded_isac.methods.networks import Checkpoint, find_network
from unfolded_isac.methods.settings import Settings
from unfolded_isac.network.unrolled import Network
from unfolded_isac.system.design import Design
from unfolded_isac.system.piece import Kind, Piece, Prepared
from unfolded_isac.system.solution import Solution

NETWORK_OPTIONS = ("checkpoint", "iterations", "start")


class Method(NamedTuple):
    prepare: Callable[[Settings, Kind], Prepared]
    options: tuple[str, ...]  # those of `solve` that it takes
    network: Callable[[Checkpoint | None, int | None], Network] | None  # finds it by `checkpoint` and `iterations`
    differentiable: bool = True


@lru_cache(maxsize=256)
def prepare(settings: Settings, kind: Kind) -> Prepared:
    """All the work that depends only on the settings and on a problem's shapes. It is done once."""
    return METHODS[settings.method].prepare(settings, kind)


def _network(name: str) -> Method:
    """A network alone, with no refinement."""

    def prepare_alone(settings: Settings, kind: Kind) -> Prepared:
        recipe = settings.recipe()
        prepared = prepare_network(recipe, kind, settings.engine)
        if recipe.layers and recipe.network.fallback:
            return with_fallback(prepared, prepare_network(recipe._replace(layers=0), kind, settings.engine))
        return prepared

    return Method(prepare_alone, NETWORK_OPTIONS, lambda checkpoint, _: find_network(name, checkpoint))


def _untrained(
    name: str, function: Callable[..., Solution], *options: str, in_torch: bool = True, refuses: tuple[str, ...] = ()
) -> Method:
    """A method with no weights. One that does not run in PyTorch takes an instance at a time, and has no gradient.

    It `refuses` fields of `Problem` of which a `Batch` does not show whether they were given.
    """

    def prepare_function(settings: Settings, kind: Kind) -> Prepared:
        for field in kind.fields.intersection(refuses):
            raise ValueError(f"{name}: cannot honour {field}; the method 'slsqp' can")
        method = partial(function, **settings.given(options))

        def run(piece: Piece, warm: Design | None) -> Design:
            return measured(piece, method, name, settings.engine.differentiable)

        return Prepared(run, chunk_size(kind) if in_torch else 1)

    return Method(prepare_function, options, network=None, differentiable=in_torch)


METHODS = {
    "auto": Method(prepare_auto, (*NETWORK_OPTIONS, "restarts"), first_network),
    "unfolded": _network("unfolded"),
    "preconditioned": _network("preconditioned"),
    "iterative": _untrained("iterative", iterate, "iterations", "start", "extrapolate"),
    "null_steering": _untrained("null_steering", null_steering),
    "slsqp": _untrained("slsqp", slsqp, "iterations", "restarts", in_torch=False),
    "sdr": _untrained("sdr", sdr, "sinr_threshold_db", in_torch=False, refuses=("noise_beams",)),
}
