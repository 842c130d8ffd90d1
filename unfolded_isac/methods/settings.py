"""The options of `solve`: all that a method needs to know besides the problem."""

from typing import Any, NamedTuple

from unfolded_isac.network.recipe import Recipe
from unfolded_isac.network.unrolled import Network

BACKENDS = ("auto", "compiled", "torch")


class Engine(NamedTuple):
    """How the caller wants a method to be run."""

    backend: str = "auto"
    differentiable: bool = False


class Settings(NamedTuple):
    """`solve`'s options, with the checkpoint read. An option that was not given is None."""

    method: str
    engine: Engine = Engine()
    network: Network | None = None
    iterations: int | None = None
    start: str | None = None
    extrapolate: bool | None = None
    restarts: int | None = None
    sinr_threshold_db: float | None = None

    def given(self, names: tuple[str, ...]) -> dict[str, Any]:
        """Those of the named options that were given."""
        return {name: value for name in names if (value := getattr(self, name)) is not None}

    def recipe(self) -> Recipe:
        """The network with the layers and the start that were asked for, and no refinement."""
        assert self.network is not None
        layers = self.network.layers if self.iterations is None else self.iterations
        return Recipe(self.network, layers, self.start or "regularised")
