"""What a method's name stands for on the command line: arguments of `solve`."""

from typing import Any

from unfolded_isac.methods.catalogue import METHODS as SOLVERS
from unfolded_isac.network.layers import LAYERS
from unfolded_isac.workbench.trial import SLOW_SOLVERS

METHODS: dict[str, dict[str, Any]] = {name: {"method": name} for name in SOLVERS} | {
    "start": {"method": "iterative", "iterations": 0},
    "learned_start": {"method": "unfolded", "iterations": 0},
    **{f"{kind.method}_torch": {"method": kind.method, "backend": "torch"} for kind in LAYERS.values()},
    "extrapolated": {"method": "iterative", "extrapolate": True},
}
SLOW = (*SLOW_SOLVERS, "extrapolated")
