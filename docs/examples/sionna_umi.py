"""Design beams for TR 38.901 urban microcell channels from Sionna 2, and let Sionna recompute the SINRs.

Needs the `sionna` extra. Run it with `python docs/examples/sionna_umi.py`.
"""

import numpy as np
import torch
from sionna.phy import config
from sionna.phy.channel import cir_to_ofdm_channel, gen_single_sector_topology
from sionna.phy.channel.tr38901 import PanelArray, UMi
from sionna.phy.mimo import StreamManagement
from sionna.phy.ofdm import LMMSEPostEqualizationSINR, PrecodedChannel, ResourceGrid
from torch import Tensor

from unfolded_isac import Design, Problem, solve

DROPS, USERS, ANTENNAS = 32, 4, 16
CARRIER_HZ = 3.5e9
NOISE_MW = 1e-10  # -100 dBm
TARGET_GAIN = 1e-10  # -100 dB: the target has path loss, as the users do
TARGET_AZIMUTH_DEG = 30.0  # as Sionna measures it, from the array's boresight toward its +y axis


def urban_microcell() -> UMi:
    """A downlink from one horizontal line of half-wavelength-spaced antennas to one-antenna users."""

    def line(antennas: int) -> PanelArray:
        return PanelArray(1, antennas, "single", "V", "omni", CARRIER_HZ)

    return UMi(CARRIER_HZ, "low", ut_array=line(1), bs_array=line(ANTENNAS), direction="downlink")


def frequency_response(model: UMi) -> Tensor:
    """One subcarrier of one symbol: [drop, user, user antenna, base station, antenna, symbol, subcarrier]."""
    gains, delays = model(num_time_samples=1, sampling_frequency=1.0)
    return cir_to_ofdm_channel(delays.new_zeros(1), gains, delays)


def to_problem(response: Tensor) -> Problem:
    """Sionna's y = Hx is ours, so the channels need no conjugate.

    Its line-of-sight row toward azimuth φ is a(φ)ᵀ, which is a(−φ)ᴴ: our angle is minus its azimuth.
    """
    return Problem(
        channels=response[:, :, 0, 0, :, 0, 0],
        target_angles_deg=[-TARGET_AZIMUTH_DEG],
        noise_power_mw=NOISE_MW,
        target_gain=TARGET_GAIN,
        min_sensing_power_mw=2.0 * TARGET_GAIN,
    )


class FixedPrecoder(PrecodedChannel):
    """Sionna's effective channel for given precoders [drop, antenna, stream] of unit norm."""

    def call(self, h: Tensor, tx_power: Tensor, precoder: Tensor) -> Tensor:
        return self.compute_effective_channel(h, self.apply_tx_power(precoder[:, None, None, None], tx_power))


def sionna_sinr(response: Tensor, design: Design) -> Tensor:
    """The users' SINRs [drop, user]. The artificial noise is one more stream, for a receiver that is then ignored."""
    streams = torch.cat([design.beams, design.artificial_noise[..., None]], -1)
    norms = torch.linalg.vector_norm(streams, dim=1, keepdim=True)
    receivers = torch.cat([response, response[:, :1]], 1)
    count = streams.shape[-1]

    grid = ResourceGrid(num_ofdm_symbols=1, fft_size=1, subcarrier_spacing=30e3, num_streams_per_tx=count)
    management = StreamManagement(np.ones((count, 1), int), count)
    effective = FixedPrecoder(grid, management)(receivers, norms.square(), streams / norms.clamp_min(1e-30))
    noise = norms.new_tensor(NOISE_MW)
    # One receive antenna has nothing to whiten, and with whitening Sionna 2.2 counts the interference twice.
    sinr = LMMSEPostEqualizationSINR(grid, management)(effective, noise, interference_whitening=False)
    return sinr[:, 0, 0, :-1, 0]


def main() -> tuple[Design, Tensor]:
    config.seed = 0
    config.precision = "double"
    model = urban_microcell()
    model.set_topology(*gen_single_sector_topology(DROPS, USERS, "umi", indoor_probability=0.0))
    response = frequency_response(model)

    design = solve(to_problem(response))
    sinr = sionna_sinr(response, design)
    print(design)
    print(f"Largest relative difference from Sionna's SINRs: {((sinr - design.sinr) / design.sinr).abs().max():.1e}")
    return design, sinr


if __name__ == "__main__":
    main()
