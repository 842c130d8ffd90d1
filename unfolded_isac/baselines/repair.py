"""Toward a feasible point of a `Programme`: Levenberg-Marquardt steps on the sum of its squared violations.

A step keeps no Hessian and reads only the constraints that are nearly violated. On a large programme it costs a tenth
of an SLSQP iteration.
"""

from typing import NamedTuple

import numpy as np

from unfolded_isac.baselines.programme import Programme

AIM = 1e-5  # the margin that the steps aim at, so that they arrive and do not only approach
SETTLED = 3e-5  # a shortfall from it that is still well within the tolerance of a feasible design
NEAR = 0.05  # a constraint with less margin than this is one that a step must mind
MOST_MINDED = 400  # of those, the ones with the least margin: a step's cost grows with the cube of their number
ACTIVE_SET_ROUNDS = 12  # the set mostly settles within five
EASED, STIFFENED = 0.5, 4.0  # factors on the damping, after a step that helped and after one that did not
PATIENCE, PROGRESS = 15, 0.02  # the search gives up when so many steps lower the violations by less than this share


class _Linearised(NamedTuple):
    shortfalls: np.ndarray  # [V] from `AIM`, of the constraints to mind; negative where there is margin to spare
    slopes: np.ndarray  # [V,·]
    violation: float  # the length of the vector of all positive shortfalls


def repaired(programme: Programme, x: np.ndarray, steps: int) -> tuple[np.ndarray, int, float]:
    """The least violating point that at most `steps` lead to from `x`, the steps taken, and its largest shortfall."""
    now, damping = _linearised(programme, x), 1.0
    history: list[float] = []  # the violation before each step
    while np.isfinite(now.violation) and (now.shortfalls > SETTLED).any() and len(history) < steps:
        if len(history) >= PATIENCE and now.violation > (1 - PROGRESS) * history[-PATIENCE]:
            break
        history.append(now.violation)
        trial = x + _damped_step(now, damping * now.violation)
        then = _linearised(programme, trial)
        if then.violation < now.violation:
            x, now, damping = trial, then, EASED * damping
        else:
            damping *= STIFFENED
    return x, len(history), now.shortfalls.max(initial=0) if np.isfinite(now.violation) else np.inf


def _linearised(programme: Programme, x: np.ndarray) -> _Linearised:
    values, jacobian = programme.evaluate(x)
    bounded = np.flatnonzero(np.isfinite(programme.upper))  # here a bound is a constraint like any other
    margins = np.concatenate([values[1:], (programme.upper - x)[bounded]])
    slopes = np.concatenate([jacobian[1:], -1.0 * (bounded[:, None] == np.arange(len(x)))])
    minded = margins.argsort()[: min((margins < NEAR).sum(), MOST_MINDED)]
    return _Linearised(AIM - margins[minded], slopes[minded], float(np.linalg.norm((AIM - margins).clip(0))))


def _damped_step(at: _Linearised, damping: float) -> np.ndarray:
    """The d that minimises ‖(shortfalls − slopes d)₊‖² + damping ‖d‖², by Newton's method on the active set.

    A step from a set that has not settled is still worth trying, since it is taken only if it helps.
    """
    gram = at.slopes @ at.slopes.T
    gram += (damping + len(gram) * np.finfo(float).eps * gram.trace()) * np.eye(len(gram))  # rows may be repeated
    active = at.shortfalls > 0
    for _ in range(ACTIVE_SET_ROUNDS):
        prices = np.zeros(len(gram))
        prices[active] = np.linalg.solve(gram[np.ix_(active, active)], at.shortfalls[active])
        before, active = active, np.where(active, prices > 0, at.shortfalls > gram @ prices)
        if (active == before).all():
            break
    return prices @ at.slopes
