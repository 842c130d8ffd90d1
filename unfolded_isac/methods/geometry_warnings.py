"""Warnings for an array that is probably not described as it was meant.

Nothing else would show such a mistake: the design is feasible for the array that was described, while the real one
sends its beams elsewhere.
"""

import math
import warnings
from functools import lru_cache

import numpy as np

from unfolded_isac.system.problem import Problem

GEOMETRY_FIELDS = {"antenna_spacing", "antenna_positions", "element_slants_deg", "target_distances", "limits"}

# In wavelengths, between neighbouring elements. Half a wavelength in metres is below the first from 700 MHz up. In
# millimetres it is above the second up to 37 GHz, and in centimetres up to 3.7 GHz.
LEAST_SPACING, MOST_SPACING = 0.22, 4.0
SAME_PLACE = 1e-3  # wavelengths, or as a share of the elements' spacing if that is less than one
SAME_SLANT_DEG = 5.0  # crossed elements differ by 90°, which is 1.57 in radians
INSTANCES_LOOKED_AT, ELEMENTS_LOOKED_AT = 8, 64  # each evenly spread, so that the look takes no time to speak of


def check_geometry(problem: Problem) -> None:
    """Warn of lengths that do not look like wavelengths, and of elements that cannot be told apart."""
    for message in _doubts(problem):
        warnings.warn(message, stacklevel=4)


def _doubts(problem: Problem) -> list[str]:
    doubts, limit = [], problem.accuracy_limit if problem.limits else None
    if "antenna_positions" in problem.matrices:
        doubts += _of_arrays("antenna_positions", problem.positions, problem.tables.get("element_slants_deg"))
    elif not LEAST_SPACING <= problem.spacing <= MOST_SPACING and problem.elements > 1:
        doubts.append(_wrong_unit("antenna_spacing", problem.spacing))
    if limit is not None and "receive_positions" in limit.arrays:
        doubts += _of_arrays("receive_positions", limit.arrays["receive_positions"], None, has_slants=False)
    if (distances := problem.tables.get("target_distances")) is not None and distances.size:
        half_width = np.ptp(problem.positions, axis=1).max(1) / 2
        if (distances.min(1) < half_width).any():
            doubts.append(
                f"target_distances: {distances.min():.3g} is less than half the array's width; distances are in "
                "wavelengths, so divide metres by the wavelength"
            )
    return doubts


def _of_arrays(name: str, positions: np.ndarray, slants: np.ndarray | None, has_slants: bool = True) -> list[str]:
    """The doubts about the first array of `positions` [B or 1,M,3] that raises any."""
    slants = np.zeros((1, 0)) if slants is None else slants
    count = max(len(positions), len(slants))
    for instance in range(0, count, math.ceil(count / INSTANCES_LOOKED_AT)):
        own_positions, own_slants = (values[instance % len(values)].tobytes() for values in (positions, slants))
        if doubts := _of_one_array(name, own_positions, own_slants if has_slants else None):
            return list(doubts)
    return []


@lru_cache(maxsize=32)  # an array usually serves many calls, so it is passed as bytes, which can be remembered
def _of_one_array(name: str, position_bytes: bytes, slant_bytes: bytes | None) -> tuple[str, ...]:
    positions, doubts = np.frombuffer(position_bytes).reshape(-1, 3), []
    sample = np.arange(0, len(positions), math.ceil(len(positions) / ELEMENTS_LOOKED_AT))
    distances = np.linalg.norm(positions[sample, None] - positions, axis=-1)
    together = distances <= SAME_PLACE * min(distances.max() / len(positions), 1)
    to_neighbour = np.sort(np.where(together, np.inf, distances).min(1))
    # Quartiles, so that neither a few close pairs of a random array nor a few far elements decide.
    lower, upper = to_neighbour[len(sample) // 4], to_neighbour[3 * len(sample) // 4]
    if upper < LEAST_SPACING or MOST_SPACING < lower < np.inf:
        doubts.append(_wrong_unit(name, upper if upper < LEAST_SPACING else lower))
    together[np.arange(len(sample)), sample] = False
    if slant_bytes is not None and together.any():
        firsts, seconds = np.nonzero(together)
        doubts += _of_shared_places(sample[firsts], seconds, np.frombuffer(slant_bytes), len(positions))
    return tuple(doubts)


def _of_shared_places(firsts: np.ndarray, seconds: np.ndarray, slants: np.ndarray, elements: int) -> list[str]:
    """Pairs of elements at one place must differ in their polarisation. `slants` is empty if none were given."""
    if not len(slants):
        return [
            f"antenna_positions: elements {firsts[0]} and {seconds[0]} are at one place. If they are two "
            "polarisations, give element_slants_deg: without it a design may cancel one with the other, and a real "
            "target hears both"
        ]
    slants = np.broadcast_to(slants, elements)
    apart = abs((slants[firsts] - slants[seconds] + 90) % 180 - 90)
    if apart[pair := apart.argmin()] >= SAME_SLANT_DEG:
        return []
    return [
        f"element_slants_deg: elements {firsts[pair]} and {seconds[pair]} are at one place, and their slants are only "
        f"{apart[pair]:.3g}° apart; check that the slants are in degrees, and in the order of antenna_positions"
    ]


def _wrong_unit(name: str, spacing: float) -> str:
    unit = "metres" if spacing < LEAST_SPACING else "millimetres or centimetres"
    return (
        f"{name}: neighbouring elements are {spacing:.3g} wavelengths apart, where 0.5 is usual. If that is in {unit}, "
        "divide by the wavelength: otherwise the design guards the wrong directions"
    )
