"""The training distribution: mixed sizes, channels, SNRs, weights and limits around a scenario."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from unfolded_isac.system.problem import Problem
from unfolded_isac.system.simulation.scenario import Scenario, draw_angles, draw_channels
from unfolded_isac.training.deployments import draw_deployment
from unfolded_isac.training.draws import Draws
from unfolded_isac.training.variations import far_from_table, widened, with_neighbours

DEPLOYMENT_COST = 2  # an instance of a deployment takes at least twice the time, so a batch has half as many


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
    neighbour_share: float = 0.0  # of instances in which some users' channels are nearly parallel
    deployment_share: float = 0.0  # of batches that are drawn by `draw_deployment`, in place of all the above

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name.endswith("_share") and not 0 <= value <= 1:
                raise ValueError(f"{name}: must be between 0 and 1, got {value!r}")
        if self.max_users < 1 or self.max_targets < 0 or self.min_snr_db > self.max_snr_db:
            raise ValueError("mixture: needs max_users >= 1, max_targets >= 0 and min_snr_db <= max_snr_db")

    def draw(self, scenario: Scenario, rng: np.random.Generator, count: int) -> Problem:
        """`count` instances of one random size, with one random set of limits; or fewer of a deployment."""
        # A share of 0 draws no random number, so a run that began without that part of the mixture keeps its batches.
        if self.deployment_share and rng.random() < self.deployment_share:
            return draw_deployment(rng, math.ceil(count / DEPLOYMENT_COST))
        problem = self._of_the_paper(scenario, rng, count)
        if self.neighbour_share:
            problem = with_neighbours(problem, rng, self.neighbour_share)
        if self.far_share:
            problem = far_from_table(problem, rng, self.far_share)
        return widened(problem, rng) if self.wider_share and rng.random() < self.wider_share else problem

    def _of_the_paper(self, scenario: Scenario, rng: np.random.Generator, count: int) -> Problem:
        antennas, users, targets = self._size(scenario, rng)
        pooled = scenario.power_sharing == "pooled" or rng.random() < (self.pooled_share if targets else 0.8)
        draw = Draws(rng, count)

        factor = draw.sometimes(self.rician_share, draw.decibels(-3, 25), otherwise=scenario.rician_factor)
        sector = np.maximum(draw.uniform(0, 90), 15)
        channels = draw_channels(rng, (count, users, antennas), factor, scenario.antenna_spacing, sector)
        uneven = draw.uniform(0, self.max_path_loss_spread_db)
        spread = draw.sometimes(self.uneven_share, uneven, otherwise=scenario.path_loss_spread_db)
        loss_db = spread * rng.random((count, users))
        channels *= 10 ** ((loss_db.min(1, keepdims=True) - loss_db)[..., None] / 20)

        varied = self.varied_share

        def scaled(usual: Any, low_db: float, high_db: float, share: float = varied) -> np.ndarray:
            return usual * draw.sometimes(share, draw.decibels(low_db, high_db), otherwise=1)

        total = scaled(scenario.total_power_mw, -10, 26)
        snr_db = rng.beta(1.5, 1.5, (count, 1)) * (self.max_snr_db - self.min_snr_db) + self.min_snr_db
        noise = total / 10 ** (snr_db / 10)
        reach = draw.sometimes(varied, draw.uniform(60, 80), otherwise=scenario.max_angle_deg)
        apart = np.minimum(scenario.separation_deg, 1.8 * reach / max(targets - 1, 1))
        floors = draw.sometimes(0.7 if targets else 0.25, draw.uniform(0.35, 0.95), otherwise=0)  # 0: a plain sum rate
        return Problem(
            channels,
            draw_angles(rng, count, targets, reach, apart),
            noise_power_mw=noise,
            target_noise_power_mw=scaled(noise, -10, 10, share=2 * varied),
            target_gain=scenario.target_gain,
            total_power_mw=total,
            power_sharing="pooled" if pooled else "per_user",
            max_leakage_bits=scaled(scenario.max_leakage_bits or Problem.max_leakage_bits, -10, 10),
            min_sensing_power_mw=scaled(scenario.min_sensing_power_mw, -6, 10),
            half_beamwidth_deg=draw.sometimes(
                varied, draw.uniform(5, 20), otherwise=scenario.half_beamwidth_deg or Problem.half_beamwidth_deg
            ),
            min_fairness=draw.sometimes(2 * varied if targets else 0.85, floors, otherwise=scenario.min_fairness),
            weights=draw.sometimes(
                self.weighted_share, rng.gamma(draw.uniform(1, 5), size=(count, users)) + 1e-3, otherwise=1
            ),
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
