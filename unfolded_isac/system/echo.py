"""The Fisher information in the targets' echo, as a power along a few rows.

The receiver gets Σ_j α_j A_j X in white noise, with A_j = Σ_p r_pᵀ r_p. Let D_a be the derivative of Σ_j α_j A_j by the
unknown a: an azimuth, the real or imaginary part of an α, or an elevation. One over the Cramér-Rao bound on angle j is

    2 L |α_j|² / σ² · min_ν ‖Σ_a ν_a D_a X‖²,   with ν_j = 1 and each D_a taken at α = 1.

That minimum is called the *information* here. A limit on the bound is thus a floor on the power along the rows of
Σ_a ν_a D_a, at the ν that is worst for the design. At any other ν the floor is still necessary, though not sufficient.

The unknowns are in this order: the J azimuths, each Re α, each Im α, and the elevations if they are unknown. Angles are
in degrees.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm
from torch.nn.functional import pad

from unfolded_isac.system.geometry.aperture import Aperture

INDEPENDENT = 1e-7  # of its length: a row with less outside the span of those before it has no direction of its own
RIDGE = 1e-14  # of the Fisher matrix's trace: just above its rounding, for unknowns that cannot be told apart
RESOLVED = 1e-11  # a change of the echo below this share of its full scale is lost in rounding
INVOLVED = 1e-6  # an angle with more than this part in such a change cannot be estimated


class Echo(NamedTuple):
    """The echo's derivatives as solvers take them: D_a = slopes[a] @ rows, up to a turn of the receiver's axes."""

    rows: Tensor  # [B,Q,N] the targets' rows, and their derivatives by each unknown angle
    slopes: Tensor  # [B,A,Q,Q]

    def jacobian(self, sent: Tensor) -> Tensor:
        """Each D_a X as a real vector, [B,A,·], for X = `sent` [B,N,C]. Their Gram times 2 L / σ² is Fisher's."""
        fields = (self.rows @ sent).to(self.slopes.dtype)
        return torch.view_as_real(self.slopes.flatten(1, 2) @ fields).reshape(*self.slopes.shape[:2], -1)

    def worst_rows(self, sent: Tensor, targets: int) -> Tensor:
        """For each target the rows [B,J,Q,N] of Σ_a ν_a D_a, at the ν that leaves `sent` the least power on them.

        The ridge keeps ν finite and smooth. Where unknowns can hardly be told apart, the power on these rows is
        therefore more than the `information`, and only that may judge a design.
        """
        jacobian = self.jacobian(sent)
        fisher, tiny = jacobian @ jacobian.mT, torch.finfo(jacobian.dtype).tiny ** 0.25
        eye = torch.eye(fisher.shape[-1], dtype=fisher.dtype, device=fisher.device)
        trace = fisher.diagonal(dim1=-2, dim2=-1).sum(-1)[:, None, None]
        factor = torch.linalg.cholesky_ex(fisher / (trace + tiny) + RIDGE * eye).L
        inverse_factor = torch.linalg.solve_triangular(factor, eye, upper=False)
        inverse = inverse_factor.mT[:, :targets] @ inverse_factor  # the azimuths' rows of the Fisher matrix's inverse
        mix = inverse / inverse.diagonal(dim1=-2, dim2=-1)[..., None]
        mixed = (mix.to(self.slopes.dtype) @ self.slopes.flatten(2)).unflatten(-1, self.slopes.shape[2:])
        return mixed.to(self.rows.dtype) @ self.rows[:, None]

    def information(self, sent: Tensor, targets: int) -> Tensor:
        """On each target's azimuth, [B,J], for `sent` [B,N,C]. It is 0 where the azimuth cannot be estimated."""
        lengths = vector_norm(self.slopes.detach(), dim=-2) @ vector_norm(self.rows.detach(), dim=-1, keepdim=True)
        return _information(self.jacobian(sent), lengths[..., 0] * _length(sent), targets)


class Paths(NamedTuple):
    """The way to each of J targets and back, as rows [B,T,J,P,ports] for P polarisations.

    The axis T holds the rows themselves, their derivatives by the azimuth, and by the elevation if it is unknown.
    """

    out: Tensor
    back: Tensor

    def echo(self) -> Echo:
        """The same derivatives, as a fixed mixture of the Q = T·J·P rows that lead out."""
        rows = self.out.flatten(1, 3)
        width, back = rows.shape[1], _in_own_span(self.back)
        each_row = torch.eye(width, dtype=rows.dtype, device=rows.device).reshape(1, *self.out.shape[1:4], width)
        return Echo(rows, _derivatives(pad(back, (0, width - back.shape[-1])), each_row))

    def sense(self, sent: Tensor, phases: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """`Echo.information` for `sent` [B,N,C], and the energy ‖A_j X‖² of each target's echo: both [B,J].

        The α_j are real, unless `phases` [B,J] gives each a complex factor of length 1.
        """
        targets = self.out.shape[2]
        fields = (self.out.flatten(1, 3) @ sent).unflatten(1, self.out.shape[1:4])
        if phases is not None:
            fields = fields * phases[:, None, :, None, None]
        jacobian = torch.view_as_real(_derivatives(_in_own_span(self.back), _in_own_span(fields))).flatten(2)
        back_lengths, out_lengths = (vector_norm(rows.detach(), dim=-1, keepdim=True) for rows in (self.back, self.out))
        lengths = _derivatives(back_lengths, out_lengths).abs()[..., 0, 0]
        energy = jacobian[:, targets : 2 * targets].square().sum(-1)
        return _information(jacobian, lengths * _length(sent), targets), energy


def echo_width(targets: int, polarisations: int, elevation_known: bool) -> int:
    """Q: a row for each target and polarisation, and its derivative by each unknown angle."""
    return targets * polarisations * (2 if elevation_known else 3)


def paths_of(
    aperture: Aperture,
    azimuths_deg: Tensor,
    elevations_deg: Tensor,
    distances: Tensor | None = None,
    receive_positions: Tensor | None = None,
    elevation_known: bool = True,
) -> Paths:
    """The paths to targets in the directions [B,J]. `aperture` receives too, unless there are `receive_positions`.

    The elements at those [B,·,3] are isotropic, and hear each polarisation on a port of its own.
    """
    where, unknown_angles = (azimuths_deg, elevations_deg, distances), 1 if elevation_known else 2

    def rows_and_slopes(array: Aperture) -> Tensor:
        return torch.stack([array.rows(*where), *array.slopes(*where)[:unknown_angles]], 1)

    out = rows_and_slopes(aperture)
    if receive_positions is None:
        return Paths(out, out)
    own_port = torch.eye(aperture.polarisations, dtype=out.dtype, device=out.device)[..., None]
    return Paths(out, (own_port * rows_and_slopes(Aperture(receive_positions))[..., None, :]).flatten(-2))


def _derivatives(back: Tensor, out: Tensor) -> Tensor:
    """Each D_a [B,A,U,V], by the product rule, from the rows `back` [B,T,J,P,U] and `out` [B,T,J,P,V]."""
    echoes = back[:, 0].mT @ out[:, 0]
    by_azimuth, *by_elevation = (
        back[:, angle].mT @ out[:, 0] + back[:, 0].mT @ out[:, angle] for angle in range(1, back.shape[1])
    )
    return torch.cat([by_azimuth, echoes, 1j * echoes, *by_elevation], 1)


def _in_own_span(rows: Tensor) -> Tensor:
    """The Q rows [B,T,J,P,·] in at most Q coordinates, with the same inner products.

    No bound depends on the basis. A solver's path does, since its start lights the rows one by one. So the basis has
    a gradient, in each instance whose rows are independent.
    """
    flat = rows.flatten(1, 3)
    if flat.shape[-1] <= flat.shape[1]:
        return rows
    basis, triangle = torch.linalg.qr(flat.detach().mH)
    if flat.requires_grad:
        own_part, length = triangle.diagonal(dim1=-2, dim2=-1).abs(), vector_norm(triangle, dim=-2)
        independent = (own_part > INDEPENDENT * length).all(-1)[:, None, None]
        basis = torch.linalg.qr(flat.where(independent, flat.detach()).mH).Q
    return (flat @ basis).unflatten(1, rows.shape[1:4])


def _length(sent: Tensor) -> Tensor:
    """‖X‖_F, [B,1]."""
    return vector_norm(sent.detach(), dim=(1, 2))[:, None]


def _information(jacobian: Tensor, full_scales: Tensor, targets: int) -> Tensor:
    """min_ν ‖ν @ jacobian‖² with ν_j = 1, [B,J]. No row of the `jacobian` [B,A,·] is longer than its full scale [B,A].

    The worst ν needs no gradient, since the sum is stationary in it.
    """
    by_alpha = slice(targets, 2 * targets)
    # An angle's slope can vanish, as at endfire. Its rounding is then that of a phase of 1 rad for each radian.
    least = math.radians(1) * full_scales[:, by_alpha].repeat(1, jacobian.shape[1] // targets)
    scales = full_scales.maximum(least).clamp_min(torch.finfo(jacobian.dtype).tiny ** 0.5)
    scaled = jacobian / scales[..., None]
    with torch.no_grad():
        # Singular values keep twice as many digits as the Fisher matrix's eigenvalues.
        wide = pad(scaled.nan_to_num(0, 0, 0), (0, max(scaled.shape[1] - scaled.shape[2], 0)))
        directions, sizes, _ = torch.linalg.svd(wide, full_matrices=False)
        parts, resolved = directions[:, :targets], sizes[:, None] > RESOLVED
        inverse = (parts * resolved / sizes[:, None].clamp_min(RESOLVED).square()) @ directions.mT
        lit = vector_norm(scaled[:, by_alpha], dim=-1) > RESOLVED
        estimable = lit & (vector_norm(parts * ~resolved, dim=-1) <= INVOLVED)
        mix = (inverse / inverse.diagonal(dim1=-2, dim2=-1)[..., None]).where(estimable[..., None], 0)
    return (mix @ scaled * scales[:, :targets, None]).square().sum(-1)
