"""The checks of a `Problem` that go beyond one real field's own `Rule`. Each error names the field to change."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from unfolded_isac.system.geometry import sampling
from unfolded_isac.system.geometry.aperture import PATTERNS
from unfolded_isac.system.limits import ROWMAKERS
from unfolded_isac.system.rows import MARGINS
from unfolded_isac.system.statement import sizes
from unfolded_isac.system.statement.accuracy_limit import AccuracyLimit
from unfolded_isac.system.statement.fields import (
    any_nonzero,
    checked_count,
    checked_flag,
    checked_matrices,
    numeric,
    plain,
)
from unfolded_isac.system.statement.power_limit import PowerLimit
from unfolded_isac.system.statement.sizes import check_count, check_rows

if TYPE_CHECKING:
    from unfolded_isac.system.problem import Problem

CHOICES = {"power_sharing": ("per_user", "pooled"), "element_pattern": PATTERNS, "objective": ("sum", "max_min")}
MATRIX_FIELDS = ("element_feed", "antenna_positions", "eavesdropper_channels")
SECTOR_FIELDS = ("angle_uncertainty_deg", "elevation_uncertainty_deg")


def checked_matrix_fields(problem: "Problem", count: int | None, known: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """The fields that hold a matrix for each instance, where they are given. Those that are `known` are not read."""
    antennas = problem.channels.shape[-1]
    matrices = {name: known[name] for name in MATRIX_FIELDS if name in known}
    if problem.element_feed is not None and "element_feed" not in known:
        matrices["element_feed"] = _checked_feed(problem.element_feed, count, antennas)
    if (positions := problem.antenna_positions) is not None and "antenna_positions" not in known:
        elements = {"M": matrices["element_feed"].shape[1]} if "element_feed" in matrices else {"N": antennas}
        shape = {**elements, "3": 3}
        matrices["antenna_positions"] = checked_matrices("antenna_positions", positions, "iuf", count, shape)
    if problem.eavesdropper_channels is not None and "eavesdropper_channels" not in known:
        matrices["eavesdropper_channels"] = _checked_eavesdroppers(problem.eavesdropper_channels, count, antennas)
    return matrices


def _checked_feed(given: Any, count: int | None, antennas: int) -> np.ndarray:
    feed = numeric("element_feed", given, "iufc")
    check_count("element_feed", feed.shape[-2] if feed.ndim > 1 else 0, "elements", sizes.MAX_ELEMENTS)
    feed = checked_matrices("element_feed", feed, "iufc", count, {"M": None, "N": antennas})
    if not feed.size:
        raise ValueError("element_feed: needs at least one element")
    return feed


def _checked_eavesdroppers(given: Any, count: int | None, antennas: int) -> np.ndarray:
    name = "eavesdropper_channels"
    channels = numeric(name, given, "iufc")
    if channels.ndim <= 3:
        hint = "; listeners with several antennas take four axes, [B or 1,E,R,N]" if channels.ndim == 3 else ""
        return checked_matrices(name, channels, "iufc", count, {"E": None, "N": antennas}, hint)
    if not channels.shape[2]:
        raise ValueError(f"{name}: each listener needs at least one antenna, got shape {list(channels.shape)}")
    check_count(name, channels.shape[2], "antennas of a listener", sizes.MAX_LISTENER_ANTENNAS)
    return checked_matrices(name, channels, "iufc", count, {"E": None, "R": None, "N": antennas})


def check_settings(problem: "Problem") -> None:
    """The fields that are one word, flag or count for all instances."""
    own = problem.__dict__  # the dataclass is frozen
    for name, choices in CHOICES.items():
        value = own[name] = plain(own[name])
        if not isinstance(value, str) or value not in choices:
            raise ValueError(f"{name}: must be {' or '.join(map(repr, choices))}, got {value!r}")
    own["colluding"] = checked_flag("colluding", problem.colluding)
    if problem.noise_beams is not None:
        beams = checked_count("noise_beams", problem.noise_beams, "None or a whole number of at least 1")
        check_count("noise_beams", beams, "beams", sizes.MAX_NOISE_BEAMS)
        own["noise_beams"] = beams


def checked_spacing(given: Any) -> float:
    spacing = plain(given)
    if not (isinstance(spacing, float | Real) and 0 < float(spacing) < math.inf):
        raise ValueError(f"antenna_spacing: must be one positive number, got {spacing!r}")
    return float(spacing)


def checked_limits(given: Any, count: int, antennas: int, targets: int) -> tuple[PowerLimit | AccuracyLimit, ...]:
    kinds = PowerLimit | AccuracyLimit
    given = () if given is None else (given,) if isinstance(given, kinds) else given
    if not isinstance(given, tuple | Sequence) or not all(isinstance(limit, kinds) for limit in given):
        raise TypeError(
            f"limits: expected a sequence of PowerLimit or AccuracyLimit, got {given!r:.60}".splitlines()[0]
        )
    if sum(isinstance(limit, AccuracyLimit) for limit in given) > 1:
        raise ValueError("limits: give one AccuracyLimit, with a value for each target if they differ")
    for index, limit in enumerate(given):
        if limit.name in (*MARGINS, *ROWMAKERS, *(other.name for other in given[:index])):
            raise ValueError(f"limits: the name {limit.name!r} is that of another margin; choose one of its own")
        limit.check_fit(count, targets if isinstance(limit, AccuracyLimit) else antennas)
    return tuple(given)


def check_together(problem: "Problem") -> None:
    """What no field's own rule can see."""
    tables = problem.tables
    if "weights" in tables and not tables["weights"].any(1).all():
        raise ValueError("weights: every instance needs at least one positive weight")
    if problem.colluding:
        for name in SECTOR_FIELDS:
            if problem.shape[3] and any_nonzero(tables[name]):
                raise ValueError(f"colluding: needs the targets' exact directions, so it cannot be used with {name}")
        check_count(
            "colluding", problem.listener_antennas[0], "antennas that listen together", sizes.MAX_LISTENER_ANTENNAS
        )
    distances = tables.get("target_distances")
    if "max_sidelobe_db" in tables and distances is not None and (distances != distances[:, :1]).any():
        raise ValueError("max_sidelobe_db: a mask lies at one distance, so all target_distances must be the same")
    if "max_sidelobe_db" in tables and not (problem.shape[3] and "half_beamwidth_deg" in tables):
        raise ValueError("max_sidelobe_db: a mask needs a target and half_beamwidth_deg, which set its main lobe")
    has_no_cap_to_share = "max_leakage_bits" in tables and not tables["max_leakage_bits"].size
    if "eavesdropper_channels" in problem.matrices and has_no_cap_to_share:
        raise ValueError("max_leakage_bits: with no targets, eavesdroppers need a scalar or shape [B,1]")


def check_row_count(problem: "Problem") -> None:
    """Refuse too many rows before any is made, and name the field that asks for the most."""
    _, _, antennas, targets = problem.shape
    in_sectors, in_mask = (targets, 0) if problem.plan is None else sampling.row_counts(problem.plan.max(0))
    spies = problem.matrices.get("eavesdropper_channels")
    power_limits = [limit for limit in problem.limits if isinstance(limit, PowerLimit)]
    counts = {
        "angle_uncertainty_deg": in_sectors * problem.polarisations,
        "max_sidelobe_db": in_mask * problem.polarisations,
        "half_beamwidth_deg": 2 * targets * problem.polarisations * ("half_beamwidth_deg" in problem.tables),
        "eavesdropper_channels": 0 if spies is None else math.prod(spies.shape[1:-1]),
        "antenna_power_mw": antennas * ("antenna_power_mw" in problem.tables),
        "limits": sum(limit.row_count for limit in power_limits),
    }
    largest = max(counts, key=lambda name: counts[name])
    is_sampled = largest in ("angle_uncertainty_deg", "max_sidelobe_db")
    advice = "; narrow it, or check that antenna_positions are in wavelengths" if is_sampled else ""
    check_rows(largest, sum(counts.values()), advice)


def check_has_gradient(problem: "Problem") -> None:
    """Refuse a gradient that cannot be given."""
    for name in SECTOR_FIELDS:
        if name in problem.tracked and not problem.tables[name].all():
            raise ValueError(
                f"{name}: has no gradient at 0, where a sector is a single direction; make it positive, or detach it"
            )
