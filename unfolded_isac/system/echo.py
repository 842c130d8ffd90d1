"""The Fisher information in the targets' echo, as a power along a few rows.

The receiver gets Σ_j α_j A_j X in white noise, with A_j = Σ_p r_pᵀ r_p. Let D_a be the derivative of Σ_j α_j A_j by the
unknown a: an azimuth, the real or imaginary part of an α, or an elevation. One over the Cramér-Rao bound on angle j is

    2 L / σ² · min_ν ‖Σ_a ν_a D_a X‖²,   with ν_j = 1.

So a limit on the bound is a floor on the power along the rows of Σ_a ν_a D_a, at the ν that is worst for the design. At
any other ν the floor is still necessary, though not sufficient.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_isac.system.geometry.aperture import Aperture

RIDGE = 1e-14  # of the Fisher matrix's trace: just above its rounding, for unknowns that cannot be told apart


class Echo(NamedTuple):
    """D_a = slopes[a] @ rows, up to a turn of the receiver's coordinates, at α = 1 and for angles in degrees.

    The unknowns are in this order: the J azimuths, each Re α, each Im α, and the elevations if they are unknown.
    """

    rows: Tensor  # [B,Q,N] the targets' rows, and their derivatives by each unknown angle
    slopes: Tensor  # [B,A,Q,Q]

    def jacobian(self, sent: Tensor) -> Tensor:
        """Each D_a X as a real vector, [B,A,·], for X = `sent` [B,N,C]. Their Gram times 2 L / σ² is Fisher's."""
        fields = (self.rows @ sent).to(self.slopes.dtype)
        return torch.view_as_real(self.slopes.flatten(1, 2) @ fields).reshape(*self.slopes.shape[:2], -1)

    def worst_rows(self, sent: Tensor, targets: int) -> Tensor:
        """For each target the rows [B,J,Q,N] of Σ_a ν_a D_a, at the ν that leaves `sent` the least power on them."""
        jacobian = self.jacobian(sent)
        fisher, tiny = jacobian @ jacobian.mT, torch.finfo(jacobian.dtype).tiny ** 0.25
        eye = torch.eye(fisher.shape[-1], dtype=fisher.dtype, device=fisher.device)
        trace = fisher.diagonal(dim1=-2, dim2=-1).sum(-1)[:, None, None]
        factor = torch.linalg.cholesky_ex(fisher / (trace + tiny) + RIDGE * eye).L
        half = torch.linalg.solve_triangular(factor, eye, upper=False)
        inverse = half.mT[:, :targets] @ half
        mix = inverse / inverse.diagonal(dim1=-2, dim2=-1)[..., None]
        mixed = (mix.to(self.slopes.dtype) @ self.slopes.flatten(2)).unflatten(-1, self.slopes.shape[2:])
        return mixed.to(self.rows.dtype) @ self.rows[:, None]


def echo_width(targets: int, polarisations: int, elevation_known: bool) -> int:
    """Q: a row for each target and polarisation, and its derivative by each unknown angle."""
    return targets * polarisations * (2 if elevation_known else 3)


def echo_of(
    aperture: Aperture,
    azimuths_deg: Tensor,
    elevations_deg: Tensor,
    distances: Tensor | None = None,
    receive_positions: Tensor | None = None,
    elevation_known: bool = True,
) -> Echo:
    """The echo of targets in the directions [B,J]. `aperture` receives it too, unless there are `receive_positions`.

    The elements at those [B,·,3] are isotropic, and hear each polarisation on a port of its own.
    """
    angles, (count, targets) = 1 if elevation_known else 2, azimuths_deg.shape

    def rows_and_slopes(array: Aperture) -> Tensor:
        """[B,1+angles,J,P,·]."""
        where = azimuths_deg, elevations_deg, distances
        return torch.stack([array.rows(*where), *array.slopes(*where)[:angles]], 1)

    out = back = rows_and_slopes(aperture)
    if receive_positions is not None:
        apart = torch.eye(aperture.polarisations, dtype=out.dtype, device=out.device)
        back = (apart[..., None] * rows_and_slopes(Aperture(receive_positions))[..., None, :]).flatten(-2)

    # Only the span of the receiver's Q rows matters. Its basis needs no gradient, since no result depends on it.
    width, flat = echo_width(targets, aperture.polarisations, elevation_known), back.flatten(1, 3)
    if flat.shape[-1] > width:
        flat = flat @ torch.linalg.qr(flat.detach().mH).Q
    back = torch.nn.functional.pad(flat, (0, width - flat.shape[-1])).reshape(*back.shape[:-1], width)
    picks = torch.eye(width, dtype=out.dtype, device=out.device).reshape(*out.shape[1:4], width)

    def outer(receiving: int, sending: int) -> Tensor:
        return back[:, receiving].mT @ picks[sending]

    turned = [outer(angle, 0) + outer(0, angle) for angle in range(1, angles + 1)]
    slopes = torch.cat([turned[0], outer(0, 0), 1j * outer(0, 0), *turned[1:]], 1)
    return Echo(out.reshape(count, width, -1), slopes)
