"""Rows that depend on the design. A layer holds them fixed, takes its step, and the next one chooses them again.

Each is the best or the worst member of a family of rows:

    a user with several antennas       u_kᴴ H_k, for the combiner u_k that serves it best
    a listener with several antennas   uᴴ G, for the combiner u with which it best overhears one beam
    an accuracy limit                  the rows of the echo, mixed as the other unknowns best hide the angle

Where a problem has none of these, every function here returns what it was given.
"""

from dataclasses import replace

import torch
from torch import Tensor

from unfolded_isac.algorithm.loads import SMALL
from unfolded_isac.algorithm.subspace import Scene, column_power, with_combiners
from unfolded_isac.system.combining import mmse_combiners, whiten
from unfolded_isac.system.powers import power

RIDGE = 1e-9  # of a trace. An unknown that the echo tells less about than this cannot hide much more after one step


def hold(scene: Scene, sent: Tensor) -> tuple[Scene, Tensor]:
    """The scene with this design's users' rows and accuracy rows; and the design, with V in the users' null space."""
    if scene.user_channels is not None:
        beams, noise = scene.split(sent)
        # V is left out of what disturbs a user, since it follows the combiners.
        noise_power = 1 + scene.error * column_power(sent).sum(-1, keepdim=True)
        scene = with_combiners(scene, mmse_combiners(scene.user_channels @ beams[:, None], noise_power))
        sent = torch.cat([beams, scene.unheard(noise)], -1)
    return hold_echo(scene, sent), sent


def hold_echo(scene: Scene, sent: Tensor) -> Scene:
    """The scene with the rows of its accuracy limit at their worst for this design."""
    if scene.echo is None or scene.echo_scale is None:
        return scene
    block, rows = next((block, rows) for block, rows in scene.layout.row_spans if block.echo)
    worst = (scene.echo.worst_rows(sent, block.size) * scene.echo_scale[..., None, None]).flatten(1, 2)
    a = torch.cat([scene.a[:, : rows.start], worst, scene.a[:, rows.stop :]], 1)
    return replace(scene, a=a, a_power=scene.groups.sum(power(a).sum(-1)))


def whitened_rows(scene: Scene, noise: Tensor) -> Tensor:
    """`scene.a` with each listener's rows G whitened against the noise beams `noise` [B,M,D].

    The SINR of a beam w is then ‖G w‖² over the listener's mean masking, as it is for a listener with one antenna. A
    step that is priced on all of these rows cannot escape the one that hears it best by turning toward the others.
    """
    if not scene.listeners_combine:
        return scene.a
    parts = []
    for (block, span), rows in zip(scene.layout.spans, scene.groups.split(scene.a), strict=True):
        if block.combines:
            fields, noise_power = rows @ noise[:, None], scene.listener_noise[:, span]
            masking = power(fields).sum(-1).mean(-1) + noise_power
            rows = whiten(rows, fields, noise_power).signals * masking.sqrt()[..., None, None]
        parts.append(rows.flatten(1, 2))
    return torch.cat(parts, 1)


def stiffened_rows(scene: Scene, sent: Tensor) -> Tensor:
    """`whitened_rows`, with those of an accuracy limit replaced by rows T that bound what holding them leaves out.

    After a step δ the other unknowns hide more of an angle than the held rows R show, by about Σ_a ⟨D_a δ, R X⟩², where
    the D_a X are orthonormal. That is at most ‖T δ‖², for Tᴴ T = Σ_a D_aᴴ R X (R X)ᴴ D_a.
    """
    rows = whitened_rows(scene, scene.split(sent)[1])
    if scene.echo is None:
        return rows
    block, own = next((block, own) for block, own in scene.layout.row_spans if block.echo)
    slopes, jacobian = scene.echo.slopes, scene.echo.jacobian(sent)
    fields = scene.a[:, own].bmm(sent).unflatten(1, (block.size, block.width)).to(slopes.dtype)
    whitening = _inverse_factor(jacobian @ jacobian.mT).to(slopes.dtype)
    orthonormal = (whitening @ slopes.flatten(2)).view_as(slopes)
    pulled = torch.einsum("baqr,bjqc->bjrac", orthonormal.conj(), fields).flatten(3)
    stiff = _factor(pulled @ pulled.mH).mH.to(rows.dtype) @ scene.echo.rows[:, None]
    return torch.cat([rows[:, : own.start], stiff.flatten(1, 2), rows[:, own.stop :]], 1)


def _factor(gram: Tensor) -> Tensor:
    """Cholesky's factor of a Gram matrix that may be singular."""
    eye = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    trace = gram.diagonal(dim1=-2, dim2=-1).real.sum(-1)[..., None, None]
    return torch.linalg.cholesky_ex(gram + (RIDGE * trace + SMALL**2) * eye).L


def _inverse_factor(gram: Tensor) -> Tensor:
    eye = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    return torch.linalg.solve_triangular(_factor(gram), eye, upper=False)


def listening_rows(scene: Scene, sent: Tensor) -> Tensor:
    """For each lit group and each beam, the row uᴴ G behind the combiner that hears it best, [B,L·K,M]."""
    beams, noise = scene.split(sent)
    parts, tiny = [], torch.finfo(scene.weights.dtype).tiny ** 0.5
    for (block, span), rows in zip(scene.layout.spans, scene.lit_groups.split(scene.a_lit), strict=False):
        if block.combines:
            white = whiten(rows @ beams[:, None], rows @ noise[:, None], scene.listener_noise[:, span])
            combiners = white.signals.mH @ white.own_noise  # each a row, and so conjugated
            parts.append(combiners * (power(combiners).sum(-1, keepdim=True) + tiny).rsqrt() @ rows)
        else:
            parts.append(rows[:, :, :1].expand(-1, -1, scene.users, -1))
    return torch.cat(parts, 1).flatten(1, 2)
