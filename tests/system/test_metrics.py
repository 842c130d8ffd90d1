"""The metrics against the problem's formulas, restated in plain NumPy."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from geometries import gaussian

from unfolded_isac import Problem
from unfolded_isac.system.metrics import CONSTRAINTS, jain, measure


def restated(one, pooled, w, n):
    """One instance's metrics and margins. `n` is [N,R]."""
    h, eta, users = one["channels"], one["min_sensing_power_mw"], range(w.shape[1])

    def toward(angles, x):
        a = np.exp(2j * np.pi * 0.4 * np.outer(np.sin(np.deg2rad(angles)), np.arange(len(x))))
        return one["target_gain"][:, None] * abs(a.conj() @ x) ** 2

    heard, jammed = abs(h @ w) ** 2, (abs(h @ n) ** 2).sum(1)
    sinr = np.array(
        [heard[k, k] / (np.delete(heard[k], k).sum() + jammed[k] + one["noise_power_mw"][k]) for k in users]
    )
    angles, width, sent = one["target_angles_deg"], one["half_beamwidth_deg"], np.hstack([w, n])
    overheard = np.log2(1 + toward(angles, w) / (toward(angles, n).sum(1)[:, None] + one["target_noise_power_mw"]))
    fairness = sinr.sum() ** 2 / (len(sinr) * (sinr**2).sum())
    spent, noise_power, total = (abs(w) ** 2).sum(0), (abs(n) ** 2).sum(), one["total_power_mw"]
    return {
        "sinr": sinr,
        "rate": np.log2(1 + sinr),
        "leakage": overheard.max(0),
        "secrecy_rate": np.maximum(np.log2(1 + sinr) - overheard.max(0), 0),
        "fairness": fairness,
    }, {
        "leakage": 1 - (overheard.max(1) / one["max_leakage_bits"]).max(),
        "user_power": 1 - (spent / (spent.clip(total) if pooled else one["user_power_mw"])).max(),
        "total_power": 1 - (noise_power + (spent if pooled else one["user_power_mw"]).sum()) / total,
        "sensing": (toward(angles, sent).sum(1) / eta).min() - 1,
        "beamwidth": 1 - max((toward(angles + side, sent).sum(1) / (eta / 2)).max() for side in (-width, width)),
        "fairness": fairness - one["min_fairness"],
        "null_space": 1 - (jammed / ((abs(h) ** 2).sum(1) * noise_power)).max() / 1e-6,
    }


@pytest.mark.parametrize("rank", [1, 3])
@pytest.mark.parametrize("sharing", ["per_user", "pooled"])
def test_every_metric_and_margin_follows_its_formula(sharing, rank):
    rng = np.random.default_rng(0)
    shapes = {
        (5,): ["target_noise_power_mw", "total_power_mw", "half_beamwidth_deg", "min_fairness"],
        (5, 3): ["noise_power_mw", "user_power_mw"],
        (5, 2): ["target_gain", "max_leakage_bits", "min_sensing_power_mw"],
    }
    fields = {name: rng.uniform(0.2, 1, shape) for shape, names in shapes.items() for name in names}
    fields |= {"channels": gaussian(rng, 5, 3, 6), "target_angles_deg": rng.uniform(-80, 80, (5, 2))}
    w, n = gaussian(rng, 5, 6, 3), gaussian(rng, 5, 6, rank)
    batch = Problem(**fields, power_sharing=sharing, antenna_spacing=0.4).batch()
    ours = measure(batch, torch.tensor(w), torch.tensor(n).squeeze(-1))
    assert tuple(ours.margins) == CONSTRAINTS
    for i in range(5):
        metrics, margins = restated({name: x[i] for name, x in fields.items()}, sharing == "pooled", w[i], n[i])
        for name, value in metrics.items():
            np.testing.assert_allclose(getattr(ours, name)[i], value, rtol=1e-9, err_msg=name)
        assert {name: margin[i].item() for name, margin in ours.margins.items()} == pytest.approx(margins, rel=1e-9)


# On four antennas the directions 0°, 30°, −30° and 90° are orthogonal. The noise beam points at the target, at 0°,
# the users are toward its edges, and all four get powers that are easy to work out.
ROWS = np.exp(-1j * np.pi * np.outer([0, 0.5, -0.5], np.arange(4)))
BEAMS, NOISE = torch.tensor(ROWS[1:].conj().T * [0.2, 0.1])[None], torch.tensor(ROWS[:1] / 2)
PROBLEM = Problem(ROWS[1:], [0.0], 0.04, half_beamwidth_deg=30.0, weights=[3, 1])


def test_a_design_worked_by_hand_gets_its_weighted_score():
    metrics = measure(PROBLEM.batch(), BEAMS, NOISE)
    assert metrics.sinr[0].tolist() == pytest.approx([16, 4])
    assert metrics.feasible.item()
    assert metrics.score.item() == pytest.approx(1.5 * np.log2(17) + 0.5 * np.log2(5))


@pytest.mark.parametrize(("excess", "feasible"), [(0.5e-4, True), (2e-4, False)])
@pytest.mark.parametrize(
    ("constraint", "field", "limit", "sign"),
    [
        ("user_power", "user_power_mw", 0.16, -1),
        ("sensing", "min_sensing_power_mw", 4.0, 1),
        ("beamwidth", "min_sensing_power_mw", 1.28, -1),
        ("fairness", "min_fairness", 400 / 544, 1),
    ],
)
def test_a_limit_missed_by_more_than_the_tolerance_scores_nothing(constraint, field, limit, sign, excess, feasible):
    metrics = measure(replace(PROBLEM, **{field: limit * (1 + sign * excess)}).batch(), BEAMS, NOISE)
    assert [name for name, margin in metrics.margins.items() if margin < 0] == [constraint]
    assert metrics.feasible.item() == feasible
    assert (metrics.score.item() > 0) == feasible


def test_a_design_with_nan_is_infeasible():
    metrics = measure(PROBLEM.batch(), BEAMS * torch.nan, NOISE)
    assert not metrics.feasible.item()
    assert metrics.score.item() == 0


def test_without_targets_nothing_leaks_and_no_noise_is_needed():
    metrics = measure(replace(PROBLEM, target_angles_deg=[]).batch(), BEAMS, 0 * NOISE)
    assert metrics.feasible.item()
    assert torch.equal(metrics.secrecy_rate, metrics.rate)


def test_single_precision_designs_are_judged_in_double():
    problem = replace(PROBLEM, channels=PROBLEM.channels.astype(np.complex64))
    assert measure(problem.batch(), BEAMS.cfloat(), NOISE.cfloat()).sinr.dtype == torch.float64


@pytest.mark.parametrize(
    ("values", "index"),
    [([0, 0], 1), ([5, 5], 1), ([1, 0, 0, 0], 0.25), ([1e-200, 3e-200], 0.8), ([1e200, 3e200], 0.8)],
)
def test_jains_index_at_any_scale(values, index):
    assert jain(torch.tensor(values, dtype=torch.float64)).item() == pytest.approx(index)
