import numpy as np

from unfolded_isac import Problem, solve


def test_a_sector_keeps_a_ray_traced_drones_mean_leakage_under_the_cap(shared):
    """The drone listens through its whole channel, reflections included, which the design never sees."""
    case = dict(np.load(shared / "cases" / "array_canyon_n32_k3_j1.npz"))
    street, count = np.load(shared / "channels" / "street_canyon_planar.npz"), len(case.pop("best_known"))
    drones = abs(case["target_gain"] - street["drone_gain"]).argmin(1)  # each instance has the gain of its drone
    assert abs(case["target_angles_deg"][:, 0] - street["drone_azimuth_deg"][drones]).max() <= 2
    design = solve(Problem(**{name: value if value.ndim else value.item() for name, value in case.items()}))
    sent = np.dstack([design.beams, design.artificial_noise])

    def overheard(channels):
        powers = abs(channels[drones, None].astype(complex) @ sent)[:, 0] ** 2
        return np.log2(1 + powers[:, :-1].max(1) / (powers[:, -1] + case["noise_power_mw"]))

    whole, direct = overheard(street["drone_channels"]), overheard(street["drone_line_of_sight"])
    rate = design.rate.sum(1).mean()
    print(f"sum rate {rate:.2f}, leakage {whole.mean():.4f}, at most {whole.max():.3f}")
    print(f"past the cap: {(whole > 0.10001).sum()} of {count}; by line of sight {(direct > 0.10001).sum()}")
    assert design.feasible.all()
    assert direct.max() <= 0.1001
    assert whole.mean() <= 0.1
    assert rate >= 19
