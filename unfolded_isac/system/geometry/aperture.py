"""A real array: M elements with a pattern and a polarisation, driven by N ports, toward directions near or far.

A direction u has one row for each of P polarisations:

    r_p(u) = [f(u) · s_pm · exp(j 2π a_m(u))]_m · T

f is the element's pattern, s_m = (cos ζ_m, sin ζ_m) its slant, and T the feed. a_m is how many wavelengths element m is
ahead of the origin: p_m · u in the far field, and d − ‖d u − p_m‖ toward a point at the distance d.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

PATTERNS = ("isotropic", "tr38901")
# The element of 3GPP TR 38.901, table 7.3-1.
PEAK_GAIN_DB, HALF_POWER_WIDTH_DEG, FRONT_TO_BACK_DB = 8.0, 65.0, 30.0
FALL_DB = 12.0  # at one whole half-power width from broadside, which is 3 dB at half of it


class Aperture(NamedTuple):
    """The fields of `Problem` that describe the array, as tensors in double precision. B may be 1."""

    positions: Tensor  # [B,M,3] in wavelengths
    pattern: str = "isotropic"
    slants_deg: Tensor | None = None  # [B,M]
    feed: Tensor | None = None  # [B,M,N]

    @property
    def polarisations(self) -> int:
        return 1 if self.slants_deg is None else 2

    def rows(self, azimuths_deg: Tensor, elevations_deg: Tensor, distances: Tensor | None = None) -> Tensor:
        """The ports' rows [B,A,P,N] toward directions [B,A], at `distances` [B,A] in wavelengths or far off."""
        return self._at_ports(self._at_elements(azimuths_deg, elevations_deg, distances))

    def signals(self, sent: Tensor) -> Tensor:
        """What each element radiates in each polarisation, [B,M,P,C], when the ports send `sent` [B,N,C]."""
        signals = (sent if self.feed is None else self.feed @ sent)[:, :, None]
        return signals if self.slants_deg is None else signals * _polarisation_shares(self.slants_deg).mT[..., None]

    def radiated(
        self, signals: Tensor, azimuths_deg: Tensor, elevations_deg: Tensor, distances: Tensor | None = None
    ) -> Tensor:
        """The fields [B,A,P,C] of the elements' `signals`. That is `rows` times `sent`, but the feed acts only once."""
        fields = self._at_elements(azimuths_deg, elevations_deg, distances) @ signals.flatten(2)
        return fields.unflatten(-1, signals.shape[2:])

    def gain_db(self, azimuths_deg: Tensor, elevations_deg: Tensor) -> Tensor:
        """The gain of one element toward each direction, in dBi."""
        if self.pattern == "isotropic":
            return torch.zeros_like(azimuths_deg + elevations_deg)
        return PEAK_GAIN_DB - fall_db(azimuths_deg, elevations_deg).clamp_max(FRONT_TO_BACK_DB)

    def slopes(self, azimuths_deg: Tensor, elevations_deg: Tensor, distances: Tensor | None = None) -> list[Tensor]:
        """The derivatives [B,A,P,N] of `rows` by the azimuth and by the elevation, for each degree."""
        azimuths_deg, elevations_deg = torch.broadcast_tensors(azimuths_deg, elevations_deg)
        azimuth, elevation = torch.deg2rad(azimuths_deg), torch.deg2rad(elevations_deg)
        sideways = torch.stack([-azimuth.sin(), azimuth.cos(), 0 * azimuth], -1) * elevation.cos()[..., None]
        upward = unit_vectors(azimuths_deg, elevations_deg + 90)
        at_elements, slopes = self._at_elements(azimuths_deg, elevations_deg, distances), []
        for turn, angles in ((sideways, azimuths_deg), (upward, elevations_deg)):
            advance = math.radians(1) * turn @ self.positions.mT
            if distances is not None:
                advance = advance / self._relative_ranges(unit_vectors(azimuths_deg, elevations_deg), distances)
            log_slope = 2j * math.pi * advance
            if self.pattern == "tr38901":
                falling = fall_db(azimuths_deg, elevations_deg) < FRONT_TO_BACK_DB
                decibels = -2 * FALL_DB * from_broadside(angles) / HALF_POWER_WIDTH_DEG**2
                log_slope = log_slope + (math.log(10) / 20 * decibels * falling)[..., None]
            slopes.append(self._at_ports(log_slope * at_elements))
        return slopes

    def _at_elements(self, azimuths_deg: Tensor, elevations_deg: Tensor, distances: Tensor | None) -> Tensor:
        """f(u) exp(j 2π a_m(u)), [B,A,M]."""
        unit = unit_vectors(azimuths_deg, elevations_deg)
        phase = unit @ (2 * math.pi * self.positions.mT)
        if distances is not None:  # d − ‖d u − p‖, written so that no digits cancel at a great distance
            bend = 2 * math.pi * self.positions.square().sum(-1)[:, None] / distances[..., None]
            phase = (2 * phase - bend) / (1 + self._relative_ranges(unit, distances))
        fields = torch.complex(phase.cos(), phase.sin())
        if self.pattern == "isotropic":
            return fields
        return fields * (10 ** (self.gain_db(azimuths_deg, elevations_deg) / 20))[..., None]

    def _relative_ranges(self, unit: Tensor, distances: Tensor) -> Tensor:
        """‖d u − p_m‖ / d, [B,A,M]."""
        inverse = distances.reciprocal()[..., None]
        squared = 1 - 2 * inverse * (unit @ self.positions.mT) + inverse**2 * self.positions.square().sum(-1)[:, None]
        return squared.clamp_min(torch.finfo(squared.dtype).tiny).sqrt()

    def _at_ports(self, at_elements: Tensor) -> Tensor:
        rows = at_elements[:, :, None]
        if self.slants_deg is not None:
            rows = rows * _polarisation_shares(self.slants_deg)[:, None]
        return rows if self.feed is None else (rows.flatten(1, 2) @ self.feed).unflatten(1, rows.shape[1:3])


def unit_vectors(azimuths_deg: Tensor, elevations_deg: Tensor) -> Tensor:
    """The directions as vectors [...,3]: x is broadside, y horizontal and z up."""
    azimuth, elevation = torch.broadcast_tensors(torch.deg2rad(azimuths_deg), torch.deg2rad(elevations_deg))
    level = elevation.cos()
    return torch.stack([level * azimuth.cos(), level * azimuth.sin(), elevation.sin()], -1)


def fall_db(azimuths_deg: Tensor, elevations_deg: Tensor) -> Tensor:
    """How far the 3GPP element's gain is below its peak, before the front-to-back ratio limits that."""
    off_axis = from_broadside(azimuths_deg) ** 2 + from_broadside(elevations_deg) ** 2
    return FALL_DB * off_axis / HALF_POWER_WIDTH_DEG**2


def fall_range_db(azimuths_deg: Any, elevations_deg: Any, across_deg: Any, up_deg: Any) -> tuple[Any, Any]:
    """The least and the most of `fall_db` within ±`across_deg` and ±`up_deg` of directions, as arrays or tensors."""
    azimuths, elevations = abs(from_broadside(azimuths_deg)), abs(from_broadside(elevations_deg))
    least = fall_db((azimuths - across_deg).clip(0), (elevations - up_deg).clip(0))
    return least, fall_db((azimuths + across_deg).clip(max=180), (elevations + up_deg).clip(max=180))


def from_broadside(angles_deg: Any) -> Any:
    """The same angles within ±180°."""
    return (angles_deg + 180) % 360 - 180


def _polarisation_shares(slants_deg: Tensor) -> Tensor:
    """The amplitude [B,2,M] that each element gives to the vertical and to the horizontal polarisation."""
    slants = torch.deg2rad(slants_deg)
    return torch.stack([slants.cos(), slants.sin()], 1)
