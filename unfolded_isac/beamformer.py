"""`Beamformer`: the solver as a PyTorch module that is set up once and called many times."""

import os
from collections.abc import Container
from copy import deepcopy
from dataclasses import fields as fields_of
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector

from unfolded_isac.api import run
from unfolded_isac.methods.catalogue import METHODS
from unfolded_isac.methods.geometry_warnings import GEOMETRY_FIELDS, check_geometry
from unfolded_isac.methods.options import checked_problem, checked_settings, checked_warm_start
from unfolded_isac.methods.pieces import whole_piece
from unfolded_isac.methods.settings import Engine, Settings
from unfolded_isac.network.checkpoint import save_network
from unfolded_isac.network.unrolled import Network
from unfolded_isac.system.design import Design
from unfolded_isac.system.piece import Piece
from unfolded_isac.system.problem import Problem, present_problem
from unfolded_isac.system.statement.fields import as_array, check_finite, checked_channels, numeric

MOST_ROWS_KEPT = 1 << 16  # of all instances together. Beside solving for more, building them again costs nothing
NOT_IN_ROWS = {"channels", "user_power_mw", "weights", "min_fairness"}  # no row and no flag is made from these fields


class Beamformer(nn.Module):
    """`solve` for one setting and any channels: quick to call again and again, and trainable under any loss.

    A call gives what `solve(replace(problem, ...), method)` gives, bit for bit on one backend, and does not depend on
    the calls before it. Like `replace`, it sees an array of the problem that has been changed in place. It runs
    compiled unless a gradient is needed. One is needed outside `torch.no_grad()` if the weights are trainable or a
    field requires one, and the design then holds tensors.

    Args:
        problem: Gives every field that a call leaves out. Any B will do for a call, unless a field of this problem
            has a value for each of its own instances.
        method: Any method of `solve`.
        checkpoint: A training run's folder or a weights file, in place of the shipped weights.
        trainable: Hold a copy of the network's weights as this module's parameters. Otherwise it has none.
        iterations: As for `solve`, like the five below.
        start: The name of a start, or an earlier design.
        extrapolate: For "iterative".
        restarts: For "auto" and "slsqp".
        sinr_threshold_db: For "sdr".
        backend: "auto", "compiled" or "torch".
        differentiable: True or False decides for all calls whether to keep the graph.
        progress: Show a progress bar in each call.

    Attributes:
        network: The trainable network, or None.

    Examples:
        >>> beamformer = Beamformer(problem, "unfolded", trainable=True)
        >>> design = beamformer(channels, target_angles_deg=angles)
        >>> (-design.secrecy_rate.sum(-1).mean()).backward()
    """

    _placed: Tensor

    def __init__(
        self,
        problem: Problem,
        method: str = "auto",
        checkpoint: str | os.PathLike[str] | None = None,
        trainable: bool = False,
        *,
        iterations: int | None = None,
        start: str | Design | None = None,
        extrapolate: bool | None = None,
        restarts: int | None = None,
        sinr_threshold_db: float | None = None,
        backend: str = "auto",
        differentiable: bool | None = None,
        progress: bool = False,
    ) -> None:
        super().__init__()
        self._given, self._problem = problem, checked_problem(replace(present_problem(problem)))  # reads every array
        self._contents = _contents_of_arrays(self._problem)
        self._settings = checked_settings(
            method,
            Engine(backend, bool(differentiable)),
            checkpoint=checkpoint,
            iterations=iterations,
            start=None if isinstance(start, Design) else start,
            extrapolate=extrapolate,
            restarts=restarts,
            sinr_threshold_db=sinr_threshold_db,
        )
        self._start = checked_warm_start(self._problem, method, start) if isinstance(start, Design) else None
        self._differentiable, self._progress = differentiable, progress
        self._template = _template_of(self._problem)
        self._frozen: tuple[Tensor, Settings] | None = None
        self.network = self._own_network() if trainable else None
        self.register_buffer("_placed", torch.empty(0), persistent=False)  # shows where `.to()` has moved the module
        if isinstance(channels := self._problem.channels, Tensor):
            self.to(channels.device)

    @property
    def problem(self) -> Problem:
        """The problem that it was set up with."""
        return self._given

    def forward(self, channels: Any = None, *, start: Design | None = None, **fields: Any) -> Design:
        """The design for the problem with these fields replaced.

        Args:
            channels: New channels; None for the problem's own; or a whole `Problem`, which then takes its place. A
                tensor is solved on its own device, and anything else on the module's.
            start: An earlier design for "auto" to begin from, such as the last slot's.
            **fields: Any other field of `Problem`, by name.
        """
        problem, whole = self._problem_of_call(channels, fields)
        start = self._start if start is None else start
        warm = None if start is None else checked_warm_start(problem, self._settings.method, start)
        return run(problem, whole, self._settings_of_call(whole), warm, self._progress)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the weights as a `checkpoint` for `solve`, `Beamformer` and `evaluate.py`."""
        network = self._settings.network if self.network is None else self.network
        if network is None:
            raise ValueError(f"save: method={self._settings.method!r} has no weights")
        if not all(weights.isfinite().all() for weights in network.parameters()):
            raise ValueError("save: the weights hold NaN or infinity, and could not be read again")
        save_network(deepcopy(network).float(), os.path.expanduser(path), {"made_by": "Beamformer"})

    def extra_repr(self) -> str:
        return f"{self._problem}, method={self._settings.method!r}"

    def _own_network(self) -> Network:
        if self._settings.network is None:
            raise ValueError(f"trainable: method={self._settings.method!r} has no weights")
        with torch.inference_mode(False):
            return deepcopy(self._settings.network).requires_grad_(True).train()

    def _problem_of_call(self, channels: Any, fields: dict[str, Any]) -> tuple[Problem, Piece]:
        """The problem to solve, and its piece with as much of the template's work as still holds."""
        own, template = self._problem, self._template
        if template is not None and not fields and self._differs_only_in_numbers(channels):  # the usual call
            check_finite(channels)
            whole = template.with_channels(channels if own.batched else channels[None])
            return whole.problem if own.batched else own.with_channels(channels), whole
        if isinstance(channels, Problem):
            problem = checked_problem(channels.with_fields(**fields))
            problem = problem.with_fields(channels=self._on_own_device(problem.channels))
            return problem, whole_piece(problem)
        current = self._up_to_date(besides=fields)
        channels = self._on_own_device(own.channels if channels is None else channels, follow=channels is None)
        problem = current.with_fields(channels=channels, **fields)
        if not fields.keys().isdisjoint(GEOMETRY_FIELDS):
            check_geometry(problem)
        whole = whole_piece(problem)
        same_rows = current is own and fields.keys() <= NOT_IN_ROWS and own.takes_channels(problem.channels)
        if template is None or not same_rows:
            return problem, whole
        return problem, Piece(whole.problem, template.rows)

    def _up_to_date(self, besides: Container[str] = ()) -> Problem:
        """The problem with the present values of its arrays, `besides` some; itself if none has changed."""
        own, changed = self._problem, {}
        for name, contents in self._contents.items():
            if name not in besides and _contents(name, value := getattr(own, name)) != contents:
                changed[name] = value
        return (own.with_fields(**changed) if changed else own).up_to_date(besides)

    def _differs_only_in_numbers(self, channels: Any) -> bool:
        """Whether these channels are like the problem's own, and no other field can have changed."""
        own = self._problem
        if type(channels) is not type(own.channels) or self._up_to_date() is not own:
            return False
        placed: Any = self._buffers["_placed"]  # as an attribute, a buffer is found only after a slow miss
        in_place = channels.device == own.channels.device if isinstance(channels, Tensor) else placed.is_cpu
        return in_place and channels.shape == own.channels.shape and channels.dtype == own.channels.dtype

    def _on_own_device(self, channels: Any, follow: bool = False) -> Any:
        """Channels on the module's device. A tensor stays where it is, unless it is to `follow` the module."""
        if isinstance(channels, Tensor):
            return channels.to(self._placed.device) if follow else channels
        if self._placed.is_cpu:
            return channels
        return torch.tensor(as_array(checked_channels(channels)), device=self._placed.device)

    def _settings_of_call(self, whole: Piece) -> Settings:
        """The settings with the weights as they are now, and with gradients where the call needs them."""
        settings, network, differentiable = self._settings, self.network, self._differentiable
        if differentiable is None:
            learning = network is not None and any(weights.requires_grad for weights in network.parameters())
            differentiable = (learning or whole.problem.carries_gradient) and torch.is_grad_enabled()
        if not differentiable:
            return settings if network is None else self._frozen_settings(network)
        if not METHODS[settings.method].differentiable:
            name = (*whole.problem.tracked, "channels")[0]
            raise ValueError(
                f"{name}: requires a gradient, which method={settings.method!r} does not have; use torch.no_grad()"
            )
        if network is not None and self._placed.device != whole.kind.device:
            raise ValueError(
                f"channels: they are on {whole.kind.device} and the weights on {self._placed.device}; move one with .to"
            )
        engine = settings.engine._replace(differentiable=True)
        return settings._replace(engine=engine, network=settings.network if network is None else network)

    def _frozen_settings(self, network: Network) -> Settings:
        """The settings with a copy of the weights. The kernel packs a network once, so that one must never change."""
        with torch.inference_mode(False), torch.no_grad():
            weights, frozen = parameters_to_vector(network.parameters()).cpu(), self._frozen
            if frozen is None or not torch.equal(weights, frozen[0]):
                copy = deepcopy(network).requires_grad_(False)
                frozen = self._frozen = weights, self._settings._replace(network=copy)
        return frozen[1]


def _contents_of_arrays(problem: Problem) -> dict[str, bytes]:
    """The contents of each field that can be changed in place, by name. The channels are read on every call."""
    values = {each.name: getattr(problem, each.name) for each in fields_of(problem) if each.name != "channels"}
    return {name: _contents(name, x) for name, x in values.items() if isinstance(x, np.ndarray | Tensor | list)}


def _contents(name: str, array: Any) -> bytes:
    return (array if isinstance(array, np.ndarray) else numeric(name, array, "iufc")).tobytes()


@torch.no_grad()  # a module that holds part of a graph cannot be copied
def _template_of(problem: Problem) -> Piece | None:
    """The piece whose rows serve every call that changes only the channels; None if `solve` would build others."""
    whole = whole_piece(problem)
    if problem.is_shared:
        return whole
    has_error = problem.tables["channel_error_variance"].any(1)  # `solve` gives a piece without any a simpler layout
    alike = whole.is_uniform and (has_error == has_error[0]).all()
    return whole if alike and len(whole) * whole.kind.layout.row_count <= MOST_ROWS_KEPT else None
