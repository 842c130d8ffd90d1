"""The preconditioned layer's response to prices, against autograd's gradients and explicit inverses."""

import pytest
import torch
from drawing import WIDER, draw_wider, random_design

from unfolded_isac.algorithm.linearisation import slopes_of
from unfolded_isac.algorithm.loads import observe
from unfolded_isac.algorithm.response import respond
from unfolded_isac.algorithm.slacks import limit_loads
from unfolded_isac.algorithm.subspace import reduce


def gradients(scene, sent):
    """Of each log SINR and each limit but fairness, by each column's conjugate: [m,M,K+1]. A floor's is negated."""
    loads = observe(scene, sent.requires_grad_())
    quantities = torch.cat([loads.sinr.log(), limit_loads(scene, loads)[:, :-1]], -1)[0]
    sign, first = torch.ones_like(quantities), scene.users * (scene.lit + 1)
    sign[first : first + scene.lit] = -1
    return torch.autograd.grad(quantities, sent, sign.diag(), is_grads_batched=True)[0][:, 0] / 2


def inverse_metrics(scene, sent, curvature, shared):
    """P_c for each column, [K+1,M,M]."""
    rows, eye = torch.cat([scene.h, scene.a], 1)[0], torch.eye(sent.shape[1])

    def priced(prices):
        return rows.mH @ (prices[:-1, None] * rows) + prices[-1] * eye

    inverses = []
    for w, prices in zip(sent[0, :, :-1].T, curvature[0, :, :-1].T, strict=True):
        own, common = priced(prices), priced(curvature[0, :, :-1].amax(-1))
        restored = (1 / (w.conj() @ own @ w) - 1 / (w.conj() @ common @ w)) * torch.outer(w, w.conj())
        inverses.append(common.inverse() + restored if shared else own.inverse())
    noise = priced(curvature[0, :, -1])[scene.users :, scene.users :]
    return torch.stack([*inverses, torch.block_diag(torch.zeros(scene.users, scene.users), noise.inverse())])


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("name", [*WIDER, "everything"])
def test_the_move_and_the_coupling_are_the_gradients_in_the_priced_metric(name, shared):
    scene, _ = reduce(draw_wider(name, 1, snr_db=10).batch())
    sent, generator = random_design(scene), torch.Generator().manual_seed(1)
    shape = 1, scene.users + scene.layout.size + 1, scene.users + 1
    curvature = 0.1 + torch.rand(shape, dtype=torch.float64, generator=generator)
    response = respond(
        scene, sent, curvature, slopes_of(scene, sent, observe(scene, sent), scene.leakage_cap[..., None]), shared
    )

    slopes = gradients(scene, sent.clone())
    moves = torch.einsum("cmn,qnc->qmc", inverse_metrics(scene, sent, curvature, shared), slopes)
    net = torch.randn(1, len(slopes), dtype=torch.float64, generator=generator)
    torch.testing.assert_close(response.move(net)[0], (net[0, :, None, None] * moves).sum(0))
    torch.testing.assert_close(response.coupling[0], 2 * torch.einsum("pmc,qmc->pq", slopes.conj(), moves).real)
