"""Trace a street with Sionna RT, design for a 5G panel in it, and see what a drone hears through its whole channel.

The panel is cross-polarised, with TR 38.901 elements. Every user and every drone has a vertical and a horizontal
antenna, and combines them. The base station knows a drone's position only to a metre. Two designs are compared:

1. One guards the drone's line of sight, over a sector. Reflections reach the drone from other directions.
2. One also guards the paths traced to where the drone is thought to be: see `guard_paths`.

Needs the `raytracing` extra, and for Sionna RT a CUDA GPU or a recent LLVM: 19 works and 15 aborts, and
DRJIT_LIBLLVM_PATH picks one. Run it with `python docs/examples/sionna_street.py`.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from sionna import rt

from unfolded_isac import Design, Problem, assess, cross_polarised_panel, solve

DROPS, USERS = 24, 3  # each drop has its own users and one drone
ROWS, COLUMNS = 4, 4  # of places on the panel, each with two crossed elements: N = 32
STATION_M = np.array([-45.0, 0.0, 10.0])  # the panel faces +x, along the street
CARRIER_HZ = 3.5e9
WAVELENGTH_M = 299_792_458 / CARRIER_HZ
NOISE_MW = 1e-8  # -80 dBm
LEAKAGE_CAP_BITS = 0.1
POSITION_ERROR_M = 1.0
SECTOR_DEG = 2.0  # covers that error at the nearest drone, 35 m away
RAYS, REFLECTIONS = 50_000, 3


class Street(NamedTuple):
    users: np.ndarray  # [DROPS,USERS,2,N] channels
    drones: np.ndarray  # [DROPS,1,2,N] whole channels, which no design sees
    direct: np.ndarray  # [DROPS,1,2,N] the line-of-sight part of those
    true_m: np.ndarray  # [DROPS,3] from the panel to the drone
    believed_m: np.ndarray  # [DROPS,3] from the panel to where the drone is thought to be
    believed_paths: np.ndarray  # [DROPS,paths,2,N] traced to that point


def trace(places_m: np.ndarray, reflections: int = REFLECTIONS) -> np.ndarray:
    """Each path's narrowband channel to each place, [places,paths,2,N]. Sionna's y = h x is ours: no conjugate."""
    scene = rt.load_scene(rt.scene.simple_street_canyon)
    scene.frequency = CARRIER_HZ
    scene.tx_array = rt.PlanarArray(num_rows=ROWS, num_cols=COLUMNS, pattern="tr38901", polarization="cross")
    scene.rx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="VH")
    scene.add(rt.Transmitter("station", position=STATION_M.tolist()))
    for index, place in enumerate(places_m):
        scene.add(rt.Receiver(f"receiver-{index}", position=place.tolist()))
    paths = rt.PathSolver()(scene, max_depth=reflections, samples_per_src=RAYS, refraction=False, seed=0)
    gains, _ = paths.cir(normalize_delays=False, out_type="numpy")  # [place, its antenna, station, port, path, time]
    return gains[:, :, 0, :, :, 0].transpose(0, 3, 1, 2)


def draw_street(drops: int) -> Street:
    rng = np.random.default_rng(0)
    users = rng.uniform([-30, -7, 1.5], [45, 7, 1.5], (drops * USERS, 3))
    drones = rng.uniform([-10, -6, 15], [30, 6, 30], (drops, 3))
    errors = rng.standard_normal((drops, 3))
    believed = drones + POSITION_ERROR_M * errors / np.linalg.norm(errors, axis=1, keepdims=True)
    return Street(
        users=trace(users).sum(1).reshape(drops, USERS, 2, -1),
        drones=trace(drones).sum(1, keepdims=True),
        direct=trace(drones, reflections=0).sum(1, keepdims=True),
        true_m=drones - STATION_M,
        believed_m=believed - STATION_M,
        believed_paths=trace(believed),
    )


def seen_from_the_panel(offsets_m: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The azimuths and elevations in degrees, and the distances in metres, each [DROPS,1]."""
    x, y, z = offsets_m.T[..., None]
    level = np.hypot(x, y)
    return np.rad2deg(np.arctan2(y, x)), np.rad2deg(np.arctan2(z, level)), np.hypot(level, z)


def free_space_gain(distance_m: np.ndarray) -> np.ndarray:
    """Without the elements' own gain, which `element_pattern` adds."""
    return (WAVELENGTH_M / (4 * np.pi * distance_m)) ** 2


def guard_line_of_sight(street: Street) -> Problem:
    """The drone is a target within a sector, as near as the error in its position allows."""
    azimuths, elevations, distances = seen_from_the_panel(street.believed_m)
    gain = free_space_gain(distances - POSITION_ERROR_M)
    positions, slants = cross_polarised_panel(ROWS, COLUMNS)  # numbered as Sionna's PlanarArray
    return Problem(
        channels=street.users,
        antenna_positions=positions,
        element_slants_deg=slants,
        element_pattern="tr38901",
        noise_power_mw=NOISE_MW,
        power_sharing="pooled",
        target_angles_deg=azimuths,
        target_elevations_deg=elevations,
        angle_uncertainty_deg=SECTOR_DEG,
        elevation_uncertainty_deg=SECTOR_DEG,
        target_gain=gain,
        min_sensing_power_mw=400.0 * gain,
        half_beamwidth_deg=None,  # four columns make a beam some 25° wide
        max_leakage_bits=LEAKAGE_CAP_BITS,
    )


def guard_paths(problem: Problem, paths: np.ndarray) -> Problem:
    """Add one listener that receives each of the `paths` [B,paths,R,N] on R antennas of its own.

    A metre's error changes the paths' phases completely, but hardly their directions. The drone hears the sum of its
    L paths. This listener can form that sum at any phases, though with L times the noise, which the factor √L makes up
    for. So whatever the phases are, the drone hears no more through these paths than the listener does.
    """
    found = paths.any(axis=(2, 3)).sum(1)  # L: Sionna pads with paths that are 0
    listener = np.sqrt(found)[:, None, None, None] * paths.reshape(len(paths), 1, -1, paths.shape[-1])
    return replace(problem, eavesdropper_channels=listener)


def overheard(design: Design, channels: np.ndarray) -> np.ndarray:
    """The rate [B] at which a listener with `channels` [B,1,R,N] hears the user that it hears best."""
    listener = Problem(design.problem.channels, [], NOISE_MW, eavesdropper_channels=channels)
    return assess(listener, design.beams, design.artificial_noise, design.combiners).leakage.max(-1)


def main(drops: int = DROPS) -> tuple[Street, Design, Design]:
    street = draw_street(drops)
    problem = guard_line_of_sight(street)
    direct, reflected = solve(problem), solve(guard_paths(problem, street.believed_paths))
    for title, design in (("its line of sight", direct), ("the paths traced a metre off too", reflected)):
        kept = design.feasible
        rate = design.rate[kept].sum(-1).mean()
        print(f"Guarding {title}: {kept.sum()} of {drops} feasible, at a sum rate of {rate:.1f} bit/s/Hz")
        for way, channels in (("its line of sight", street.direct), ("its whole channel", street.drones)):
            heard = overheard(design, channels)[kept]
            past = (heard > 1.001 * LEAKAGE_CAP_BITS).sum()
            print(f"  through {way} the drone hears {heard.mean():.3f} bit/s/Hz on average; {past} pass the cap")
    return street, direct, reflected


if __name__ == "__main__":
    main()
