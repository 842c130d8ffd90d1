"""One instance as a smooth nonlinear programme in real variables, with analytic gradients.

After the design's `Variables` come a few that take the place of a max or a min, and on which all is linear:

    t_k   bounds what any listener overhears of user k, so that ln(1 + ρ_k) − t_k is its secrecy rate
    s     bounds each user's secrecy rate over its weight from below, where the objective is "max_min"

A listener's combiner and the nuisance parameters of an accuracy limit are chosen afresh at every point. Each is at
an optimum of its own, so the slopes are those with it held fixed.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from unfolded_isac.algorithm.subspace import Scene
from unfolded_isac.baselines.demands import Demands
from unfolded_isac.baselines.variables import Point, Variables

SMOOTHING = 1e-6  # keeps the slope of an amplitude finite at zero power
LEAST_LEAKAGE_UNIT = 1e-6  # nats

EchoRows = Callable[[np.ndarray], np.ndarray]  # from columns [M,K+D] to the groups [J,·,M] that must get a power of 1


class Functions(NamedTuple):
    values: np.ndarray  # [F]
    slopes: np.ndarray  # [F,K+D,M] along the columns


class Programme:
    """Minimise `evaluate(x)[0][0]` subject to `evaluate(x)[0][1:] ≥ 0` and x ≤ `upper`, beginning at `start`.

    Args:
        scene: One instance, in double precision.
        start: The design whose neighbourhood sets the variables' scale.
        demands: The limits with fixed rows. `demand` replaces them, and keeps the variables.
        echo_rows: The rows of an accuracy limit, if there is one.
    """

    def __init__(self, scene: Scene, start: Point, demands: Demands, echo_rows: EchoRows | None = None) -> None:
        users, columns = scene.users, start.sent.shape[1]
        channels = (scene.h[:, :, None] if scene.user_channels is None else scene.user_channels)[0].numpy()
        self.users, self.channels, self.echo_rows = users, channels, echo_rows
        self.own = np.eye(users, columns, dtype=bool)
        self.error, self.min_fairness = scene.error[0].numpy(), scene.min_fairness.item()
        self.imperfect = self.error.any()
        self.with_floors = np.flatnonzero(scene.min_sinr[0].numpy())
        self.min_rates = np.log1p(scene.min_sinr[0].numpy()[self.with_floors])
        self.budget_shares = _budget_shares(scene, columns)

        sinr, _ = self._sinr(start.user_rows(channels) @ start.sent, start.sent)
        typical = max(np.median(sinr), sinr.mean() / 10, 1e-30)
        self.loosest_cap = demands.caps.max(initial=1e-30)
        self.leakage_unit = min(self.loosest_cap, 1, max(typical, LEAST_LEAKAGE_UNIT))  # of t
        self.variables = Variables(scene, channels, start, np.maximum(sinr, typical), self.leakage_unit)

        # The aims are the objective, and for "max_min" each user's bound on s: linear in the secrecy rates and in s.
        weights, rate_unit = users * scene.weights[0].numpy(), min(np.log1p(typical), 1)
        if scene.layout.max_min:
            weighted = np.flatnonzero(weights)
            self.aims_by_rates = np.vstack([np.zeros(users), np.eye(users)[weighted]]) / rate_unit
            self.aims_by_level = -np.r_[users, weights[weighted]][:, None]
            level = [(np.log1p(sinr[weighted]) / weights[weighted]).min() / rate_unit]
        else:
            self.aims_by_rates, self.aims_by_level, level = -weights[None] / rate_unit, np.zeros((1, 0)), []
        self.leakage_bounds = users if len(demands.caps) else 0
        caps = np.full(self.leakage_bounds, self.loosest_cap / self.leakage_unit)
        overheard = np.minimum(demands.loudest(start.sent, users)[: len(caps)] / self.leakage_unit, caps)
        self.start = np.r_[self.variables.origin, overheard, level]
        self.upper = np.r_[np.full(len(self.variables), np.inf), caps, np.full(len(level), np.inf)]
        self.demand(demands)

    def demand(self, demands: Demands) -> None:
        self.demands, self.sides = demands, np.concatenate([-np.ones(len(self.budget_shares)), demands.sides])
        self.each_listener = np.arange(len(demands.beams))
        self.tighter = np.flatnonzero(demands.caps < self.loosest_cap)  # the loosest cap is a bound on t

    def evaluate(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The objective followed by the constraints [F], and their Jacobian [F,·]."""
        point, count, demands = self.variables.point(x), len(self.variables), self.demands
        of_rates, by_fields = self._rates(point)
        parts = [of_rates, self._powers(point.sent), *self._leakages(point.sent)]
        values, by_columns = (np.concatenate(part) for part in zip(*parts, strict=True))

        jacobian = np.zeros((len(values), len(x)))
        jacobian[:, :count] = self.variables.jacobian(x, point, by_columns, by_fields)
        aims, level = len(self.aims_by_rates), count + self.leakage_bounds
        jacobian[:aims, count:level] = -self.leakage_unit * self.aims_by_rates[:, : self.leakage_bounds]
        jacobian[:aims, level:] = self.aims_by_level
        jacobian[self.each_listener - len(demands.beams), count + demands.beams] = 1
        return values + jacobian[:, count:] @ x[count:], jacobian

    def _sinr(self, fields: np.ndarray, sent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """ρ [K] and its denominator, from the `fields` [K,K+D] that the columns `sent` have at the users."""
        received = abs(fields) ** 2
        disturbance = np.where(self.own, 0, received).sum(1) + self.error * np.vdot(sent, sent).real + 1
        return received.diagonal() / disturbance, disturbance

    def _rates(self, point: Point) -> tuple[Functions, np.ndarray]:
        """The aims without t and s, F(ρ) − ξ and each rate floor's margin; and their slopes along the fields."""
        sent, rows = point.sent, point.user_rows(self.channels)
        fields = rows @ sent
        sinr, disturbance = self._sinr(fields, sent)
        total, squares = sinr.sum() + 1e-100, sinr @ sinr + 1e-200 / self.users  # silence is fair
        fairness, rates = total**2 / (self.users * squares), np.log1p(sinr)
        values = [self.aims_by_rates @ rates, [fairness - self.min_fairness]]
        by_sinr = [self.aims_by_rates / (1 + sinr), 2 * fairness * (1 / total - sinr / squares)[None]]
        if len(self.with_floors):
            values.append(rates[self.with_floors] / self.min_rates - 1)
            by_sinr.append(np.diag(1 / (1 + sinr))[self.with_floors] / self.min_rates[:, None])

        by_wanted = np.concatenate(by_sinr) * (2 / disturbance)
        by_fields = by_wanted[..., None] * (np.where(self.own, 1, -sinr[:, None]) * fields)
        by_columns = by_fields.swapaxes(1, 2) @ rows.conj()
        if self.imperfect:
            by_columns -= (by_wanted @ (self.error * sinr))[:, None, None] * sent.T
        return Functions(np.concatenate(values), by_columns), by_fields

    def _powers(self, sent: np.ndarray) -> Functions:
        """Budgets, floors and ceilings, as ±(√power − 1): an amplitude's linearisation holds further than a power's."""
        parts = [(self.budget_shares @ (abs(sent) ** 2).sum(0), self.budget_shares[..., None] * sent.T)]
        parts.append(_along(self.demands.summed, sent))
        sides = self.sides
        if self.echo_rows is not None:
            parts.append(_along(groups := self.echo_rows(sent), sent))
            sides = np.concatenate([sides, np.ones(len(groups))])
        powers, slopes = (np.concatenate(part) for part in zip(*parts, strict=True))
        amplitudes = np.sqrt((powers + SMOOTHING) / (1 + SMOOTHING))
        slopes *= (sides / ((1 + SMOOTHING) * amplitudes))[:, None, None]
        return Functions(sides * (amplitudes - 1), slopes)

    def _leakages(self, sent: np.ndarray) -> list[Functions]:
        """1 − ℓ / β for the caps below the loosest; and then each −ℓ, to which `evaluate` adds its t_k."""
        demands = self.demands
        sinr, rows = demands.listen(sent, self.users)
        leakage, directions = np.log1p(sinr), rows.conj() * (-2 / self.leakage_unit / (1 + sinr))[:, None]
        slopes = np.zeros((len(rows), *sent.T.shape), complex)
        slopes[self.each_listener, demands.beams] = directions
        slopes[:, self.users :] = -(rows @ sent[:, self.users :])[..., None] * directions[:, None]
        bounded = Functions(leakage / -self.leakage_unit, slopes)
        if not len(self.tighter):
            return [bounded]
        units = self.leakage_unit / demands.caps[self.tighter]
        return [
            Functions(1 + units * bounded.values[self.tighter], units[:, None, None] * slopes[self.tighter]),
            bounded,
        ]


def _budget_shares(scene: Scene, columns: int) -> np.ndarray:
    """What share of each budget a unit of power in each column takes, [budgets,K+D]."""
    if scene.pooled:
        return np.ones((1, columns))
    budgets = scene.budget[0].numpy()
    payers = np.arange(len(budgets))[:, None] == np.minimum(np.arange(columns), scene.users)
    return payers[budgets > 0] / budgets[budgets > 0, None]  # a column without a budget has no variables


def _along(groups: np.ndarray, sent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The power [P] of all columns along each of the `groups` [P,·,M], and half its slope [P,K+D,M]."""
    count, width, size = groups.shape
    fields = (groups.reshape(-1, size) @ sent).reshape(count, width, sent.shape[1])
    slopes = fields[:, 0, :, None] * groups[:, :1].conj() if width == 1 else fields.swapaxes(1, 2) @ groups.conj()
    return (abs(fields) ** 2).sum((1, 2)), slopes
