"""The training distribution: mixed sizes, channels, SNRs, weights and limits around a scenario."""

from dataclasses import dataclass

import numpy as np

from unfolded_isac.system.problem import Problem
from unfolded_isac.system.simulation.scenario import Scenario, draw_angles, draw_channels
from unfolded_isac.training.variations import far_from_table, widened


@dataclass(frozen=True)
class Mixture:
    """A batch has one size, one kind of power sharing and one set of limits. All else is drawn for each instance."""

    scenario_share: float = 0.05  # of batches that have the scenario's own N, K and J
    pooled_share: float = 0.2  # of batches with pooled power
    max_users: int = 12
    max_targets: int = 4
    min_snr_db: float = -10.0
    max_snr_db: float = 40.0
    rician_share: float = 0.35  # of instances with a line-of-sight part
    uneven_share: float = 0.4  # of instances with uneven path loss
    max_path_loss_spread_db: float = 45.0
    weighted_share: float = 0.25  # of instances with random weights
    varied_share: float = 0.15  # of instances in which a limit leaves the scenario's value, for each limit
    far_share: float = 0.12  # of instances in which the SNR, η, β or ξ is far from any usual one, for each
    wider_share: float = 0.5  # of batches with other arrays, sectors, eavesdroppers or further limits

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name.endswith("_share") and not 0 <= value <= 1:
                raise ValueError(f"{name}: must be between 0 and 1, got {value!r}")
        if self.max_users < 1 or self.max_targets < 0 or self.min_snr_db > self.max_snr_db:
            raise ValueError("mixture: needs max_users >= 1, max_targets >= 0 and min_snr_db <= max_snr_db")

    def draw(self, scenario: Scenario, rng: np.random.Generator, count: int) -> Problem:
        """`count` instances of one random size, with one random set of limits."""
        problem = self._of_the_paper(scenario, rng, count)
        if self.far_share:
            problem = far_from_table(problem, rng, self.far_share)
        return widened(problem, rng) if self.wider_share and rng.random() < self.wider_share else problem

    def _of_the_paper(self, scenario: Scenario, rng: np.random.Generator, count: int) -> Problem:
        antennas, users, targets = self._size(scenario, rng)
        pooled = scenario.power_sharing == "pooled" or rng.random() < (self.pooled_share if targets else 0.8)

        def sometimes(share: float, usual: float, other: np.ndarray) -> np.ndarray:
            return np.where(rng.random((count, 1)) < share, other, usual)

        def uniform(low: float, high: float) -> np.ndarray:
            return rng.uniform(low, high, (count, 1))

        def decibels(low: float, high: float) -> np.ndarray:
            return 10 ** (uniform(low, high) / 10)

        factor = sometimes(self.rician_share, scenario.rician_factor, decibels(-3, 25))
        sector = np.maximum(uniform(0, 90), 15)
        channels = draw_channels(rng, (count, users, antennas), factor, scenario.antenna_spacing, sector)
        spread = sometimes(self.uneven_share, scenario.path_loss_spread_db, uniform(0, self.max_path_loss_spread_db))
        loss_db = spread * rng.random((count, users))
        channels *= 10 ** ((loss_db.min(1, keepdims=True) - loss_db)[..., None] / 20)

        varied = self.varied_share
        total = scenario.total_power_mw * sometimes(varied, 1, decibels(-10, 26))
        snr_db = rng.beta(1.5, 1.5, (count, 1)) * (self.max_snr_db - self.min_snr_db) + self.min_snr_db
        noise = total / 10 ** (snr_db / 10)
        reach = sometimes(varied, scenario.max_angle_deg, uniform(60, 80))
        apart = np.minimum(scenario.separation_deg, 1.8 * reach / max(targets - 1, 1))
        floors = uniform(0.35, 0.95) * (rng.random((count, 1)) < (0.7 if targets else 0.25))  # else a plain sum rate
        return Problem(
            channels,
            draw_angles(rng, count, targets, reach, apart),
            noise_power_mw=noise,
            target_noise_power_mw=noise * sometimes(2 * varied, 1, decibels(-10, 10)),
            target_gain=scenario.target_gain,
            total_power_mw=total,
            power_sharing="pooled" if pooled else "per_user",
            max_leakage_bits=(scenario.max_leakage_bits or Problem.max_leakage_bits)
            * sometimes(varied, 1, decibels(-10, 10)),
            min_sensing_power_mw=scenario.min_sensing_power_mw * sometimes(varied, 1, decibels(-6, 10)),
            half_beamwidth_deg=sometimes(
                varied, scenario.half_beamwidth_deg or Problem.half_beamwidth_deg, uniform(5, 20)
            ),
            min_fairness=sometimes(2 * varied if targets else 0.85, scenario.min_fairness, floors),
            weights=sometimes(self.weighted_share, 1, rng.gamma(uniform(1, 5), size=(count, users)) + 1e-3),
            antenna_spacing=scenario.antenna_spacing,
        )

    def _size(self, scenario: Scenario, rng: np.random.Generator) -> tuple[int, int, int]:
        """N, K and J. Most sizes have few antennas beyond K + 3J, since that is where there is most to learn."""
        if rng.random() < self.scenario_share:
            return scenario.antennas, scenario.users, scenario.targets
        users = min(
            int(rng.choice([1, 2, 3, 4, 5, 6, 8, 12], p=[0.02, 0.1, 0.26, 0.34, 0.08, 0.08, 0.1, 0.02])), self.max_users
        )
        targets = min(int(rng.choice(5, p=[0.13, 0.4, 0.39, 0.05, 0.03])), self.max_targets)
        if not targets and self.far_share and rng.random() < 0.7:  # whom to drop is then most of the problem
            users = min(int(rng.choice([4, 6, 9, 12])), self.max_users)
            return max(round(users * rng.uniform(0.55, 1)), 1), users, 0
        if not targets:
            return max(users + int(rng.choice([-1, 0, 0, 0, 0, 1, 2, 8])), 1), users, 0
        beyond = int(
            rng.choice(
                [-2, -1, 0, 1, 2, 4, 6, 10, 20, 50], p=[0.16, 0.08, 0.08, 0.14, 0.16, 0.08, 0.08, 0.14, 0.05, 0.03]
            )
        )
        return max(users + 3 * targets + beyond, 8), users, targets
