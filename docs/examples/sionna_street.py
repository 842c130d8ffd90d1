"""Trace a street with Sionna RT, design for a panel in it, and see what a drone hears through its whole channel.

The design knows each drone only by a sector around its line of sight. Reflections reach the drone from other
directions, which no sector covers. Needs the `raytracing` extra, and for Sionna RT a CUDA GPU or a recent LLVM:
19 works and 15 aborts, and DRJIT_LIBLLVM_PATH picks one. Run it with `python docs/examples/sionna_street.py`.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from sionna import rt

from unfolded_isac import Design, Problem, assess, panel_array, solve

DROPS, USERS = 24, 3  # each drop has its own users and one drone
ROWS, COLUMNS = 4, 8
STATION_M = np.array([-45.0, 0.0, 10.0])  # the panel faces +x, along the street
CARRIER_HZ = 3.5e9
NOISE_MW = 1e-8  # -80 dBm
LEAKAGE_CAP_BITS = 0.1
RAYS, REFLECTIONS = 50_000, 3


class Street(NamedTuple):
    users: np.ndarray  # [DROPS,USERS,N] channels
    drones: np.ndarray  # [DROPS,1,N] whole channels
    direct: np.ndarray  # [DROPS,1,N] the line-of-sight part of those
    offsets_m: np.ndarray  # [DROPS,3] from the panel to the drone


def trace(places_m: np.ndarray, reflections: int) -> np.ndarray:
    """The narrowband channel [places,N] to each place. Sionna's y = h x is ours, so it needs no conjugate."""
    scene = rt.load_scene(rt.scene.simple_street_canyon)
    scene.frequency = CARRIER_HZ
    scene.tx_array = rt.PlanarArray(num_rows=ROWS, num_cols=COLUMNS, pattern="iso", polarization="V")
    scene.rx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
    scene.add(rt.Transmitter("station", position=STATION_M.tolist()))
    for index, place in enumerate(places_m):
        scene.add(rt.Receiver(f"receiver-{index}", position=place.tolist()))
    paths = rt.PathSolver()(scene, max_depth=reflections, samples_per_src=RAYS, refraction=False, seed=0)
    gains, _ = paths.cir(normalize_delays=False, out_type="numpy")
    return gains[:, 0, 0, :, :, 0].sum(-1)  # from [receiver, its antenna, transmitter, antenna, path, time]


def draw_street(drops: int) -> Street:
    rng = np.random.default_rng(0)
    users = rng.uniform([-30, -7, 1.5], [45, 7, 1.5], (drops * USERS, 3))
    drones = rng.uniform([-10, -6, 15], [30, 6, 30], (drops, 3))
    on_foot, flying = np.split(trace(np.r_[users, drones], REFLECTIONS), [len(users)])
    return Street(on_foot.reshape(drops, USERS, -1), flying[:, None], trace(drones, 0)[:, None], drones - STATION_M)


def to_problem(street: Street) -> Problem:
    """All that the design is told of a drone is its direction, to within 2°, and its free-space gain."""
    x, y, z = street.offsets_m.T[..., None]
    gain = (abs(street.direct) ** 2).mean(-1)
    return Problem(
        channels=street.users,
        antenna_positions=panel_array(ROWS, COLUMNS),  # numbered as Sionna's PlanarArray
        noise_power_mw=NOISE_MW,
        target_angles_deg=np.rad2deg(np.arctan2(y, x)),
        target_elevations_deg=np.rad2deg(np.arctan2(z, np.hypot(x, y))),
        angle_uncertainty_deg=2.0,
        elevation_uncertainty_deg=2.0,
        target_gain=gain,
        min_sensing_power_mw=2.0 * gain,
        max_leakage_bits=LEAKAGE_CAP_BITS,
        half_beamwidth_deg=15.0,
    )


def overheard(design: Design, channels: np.ndarray) -> np.ndarray:
    """The rate [B] at which a listener with these channels hears the user that it hears best."""
    listener = Problem(design.problem.channels, [], NOISE_MW, eavesdropper_channels=channels)
    return assess(listener, design.beams, design.artificial_noise).leakage.max(-1)


def main(drops: int = DROPS) -> tuple[Street, Design]:
    street = draw_street(drops)
    problem = to_problem(street)
    design = solve(problem)
    informed = solve(replace(problem, eavesdropper_channels=street.drones))
    for title, each in (("Knowing the sector", design), ("Knowing the drone's whole channel too", informed)):
        kept = each.feasible
        print(f"{title}: {kept.sum()} of {drops} feasible, at a sum rate of {each.rate[kept].sum(-1).mean():.1f}")
        for path, channels in (("its line of sight", street.direct), ("its whole channel", street.drones)):
            heard = overheard(each, channels)[kept]
            past = (heard > 1.001 * LEAKAGE_CAP_BITS).sum()
            print(f"  through {path} the drone hears {heard.mean():.3f} bit/s/Hz on average; {past} pass the cap")
    return street, design


if __name__ == "__main__":
    main()
