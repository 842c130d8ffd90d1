"""The limits that a problem's fields put on a design. A new limit is a field of `Problem` and a function here.

Each function reads `problem.tables` and `problem.matrices`. Those hold tensors where a gradient is wanted and NumPy
arrays otherwise, so it uses only what both have: arithmetic, and the functions of `library_of(array)`.
"""

import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from unfolded_isac.system.echo import echo_width
from unfolded_isac.system.geometry import sampling
from unfolded_isac.system.rows import Directions, EchoRows, Limit, joined
from unfolded_isac.system.statement.accuracy_limit import AccuracyLimit
from unfolded_isac.system.statement.tracking import constant_like, library_of

if TYPE_CHECKING:
    from unfolded_isac.system.problem import Problem

# From a problem and its numbers of samples (a row of `sampling.plan`, or None) to the rows of one limit.
Rowmaker = Callable[["Problem", Any], Iterator[Limit]]
ROWMAKERS: dict[str, Rowmaker] = {}


def limits(name: str) -> Callable[[Rowmaker], Rowmaker]:
    """Register the function that makes a limit's rows. No `PowerLimit` may then take its margin's `name`."""
    return lambda function: ROWMAKERS.setdefault(name, function)


@limits("sensing")
def _targets(problem: "Problem", counts: Any) -> Iterator[Limit]:
    """All of a target's sector must get η, and may overhear no more than β."""
    tables = problem.tables
    directions, owners, share = sampling.sectors(tables, counts)
    if owners:
        gain, cap = tables["target_gain"], tables.get("max_leakage_bits")
        least = sampling.of_rows(tables["min_sensing_power_mw"] / gain, owners)
        if problem.colluding:  # then they listen as part of `_eavesdroppers`
            yield Limit("sensing", directions, at_least_mw=least, targets=owners, share=share)
            return
        noise = sampling.of_rows(problem.table("target_noise_power_mw") / gain, owners)
        cap = None if cap is None else sampling.of_rows(cap, owners)
        yield Limit(
            "sensing", directions, at_least_mw=least, noise_mw=noise, max_leakage_bits=cap, targets=owners, share=share
        )


@limits("leakage")
def _eavesdroppers(problem: "Problem", _: Any) -> Iterator[Limit]:
    channels, cap = problem.matrices.get("eavesdropper_channels"), problem.tables.get("max_leakage_bits")
    if problem.colluding:
        channels = _all_listeners(problem)
    if channels is not None and math.prod(channels.shape):
        smallest = None if cap is None else _least(cap)
        yield Limit("leakage", channels, noise_mw=problem.table("target_noise_power_mw"), max_leakage_bits=smallest)


def _all_listeners(problem: "Problem") -> Any:
    """The antennas of the eavesdroppers and then of the targets, as those of one listener: [B or 1,1,R,N]."""
    tables, spies = problem.tables, problem.matrices.get("eavesdropper_channels")
    gain = tables["target_gain"]
    where = [
        tables[name] for name in ("target_angles_deg", "target_elevations_deg", "target_distances") if name in tables
    ]
    rows: Any
    if isinstance(gain, Tensor):
        rows = problem.aperture().rows(*torch.broadcast_tensors(*where))
    else:
        with torch.no_grad():
            rows = problem.aperture().rows(*torch.broadcast_tensors(*map(torch.tensor, where))).numpy()
    targets = rows * gain[..., None, None] ** 0.5
    return joined([targets] if spies is None else [spies, targets])[:, None]


@limits("beamwidth")
def _edges(problem: "Problem", _: Any) -> Iterator[Limit]:
    """At θ0 to either side of a target, the power is down to η / 2."""
    tables = problem.tables
    angles, width = tables["target_angles_deg"], tables.get("half_beamwidth_deg")
    if width is not None and angles.shape[1]:
        half, owners = tables["min_sensing_power_mw"] / tables["target_gain"] / 2, tuple(range(angles.shape[1]))
        elevations, distances = tables["target_elevations_deg"], tables.get("target_distances")
        for azimuths in (angles - width, angles + width):
            edge = Directions(azimuths, elevations, distances=distances)
            yield Limit("beamwidth", edge, at_most_mw=half, targets=owners)


@limits("antenna_power")
def _amplifiers(problem: "Problem", _: Any) -> Iterator[Limit]:
    if (most := problem.tables.get("antenna_power_mw")) is not None:
        ports, share = constant_like(np.eye(problem.shape[2])[None], most), constant_like(np.ones((1, 1)), most)
        yield Limit("antenna_power", ports, at_most_mw=most, share=share)


@limits("sidelobe")
def _sidelobes(problem: "Problem", counts: Any) -> Iterator[Limit]:
    tables = problem.tables
    if (decibels := tables.get("max_sidelobe_db")) is not None:
        (directions, _, share), exist = sampling.sidelobes(tables, counts)
        most = 10 ** (decibels / 10) * _least(tables["min_sensing_power_mw"] / tables["target_gain"])
        yield Limit("sidelobe", directions, at_most_mw=library_of(most).where(exist, most, np.inf), share=share)


@limits("")
def _callers_own(problem: "Problem", _: Any) -> Iterator[Limit]:
    for limit in problem.limits:
        if isinstance(limit, AccuracyLimit):
            targets = problem.shape[3]
            rows = EchoRows(targets, echo_width(targets, problem.polarisations, limit.elevation_known))
            yield Limit(limit.name, rows, at_least_mw=limit.least_power_mw)
            continue
        arrays = limit.arrays
        if "at_least_mw" in arrays:
            yield Limit(limit.name, arrays["rows"], at_least_mw=arrays["at_least_mw"])
        if "at_most_mw" in arrays:
            yield Limit(limit.name, arrays["rows"], at_most_mw=arrays["at_most_mw"])


def _least(table: Any) -> Any:
    """The smallest of the targets' values, [B or 1,1]."""
    return library_of(table).amin(table, axis=1, keepdims=True)
