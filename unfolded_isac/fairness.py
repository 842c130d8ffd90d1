"""User weights from H-FRO, and the paper's full loop: design, weights, design again."""

import math
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_isac.algorithm.hfro import ENTROPY_WEIGHT, FAIRNESS_PENALTY, STAGES, hfro_path, hfro_weights
from unfolded_isac.api import solve
from unfolded_isac.methods.options import checked_problem
from unfolded_isac.system.design import Design
from unfolded_isac.system.metrics import jain
from unfolded_isac.system.problem import Problem
from unfolded_isac.system.statement.fields import as_array

# A user is starved if its beam spends less than this times the share of its budget that another's does. All budgets
# are then cut to this times the mean share.
STARVED = 0.5
CUTS = 3  # at most: each halves the powers or more, and one usually leaves the shared limit slack


class FairPath(NamedTuple):
    """H-FRO's path from χ = 1 down to χ = 0. A problem without a batch axis gives fields without B."""

    tradeoffs: np.ndarray  # [T+1] χ
    weights: Any  # [T+1,B,K] μ
    weighted_fairness: Any  # [T+1,B] the paper's index F(μ∘ρ), at the first design's SINRs


def fair_weights(
    problem: Problem,
    tradeoff: Any,
    method: str = "auto",
    *,
    entropy_weight: float = ENTROPY_WEIGHT,
    fairness_penalty: float = FAIRNESS_PENALTY,
    **options: Any,
) -> Any:
    """The weights μ [B,K] that H-FRO picks, as an array or a tensor like the channels.

    Args:
        problem: Its `min_fairness` is H-FRO's ξ. Its own weights are not used, and its objective must be "sum".
        tradeoff: χ, a scalar or [B], from 0 (throughput) to 1 (fairness).
        method: What makes the first design, whose SINRs H-FRO starts from. `options` go to `solve` with it.
        entropy_weight: ν, which keeps the weights spread.
        fairness_penalty: λ, on the square of the shortfall of F(μ∘ρ) from ξ.
    """
    problem = checked_problem(problem)
    stop = _checked_tradeoff(tradeoff, problem.shape[0])
    _check_terms(entropy_weight=entropy_weight, fairness_penalty=fairness_penalty)
    sinr, floor = _first_design(problem, method, options)
    return _like_channels(problem, hfro_weights(sinr, stop, floor, entropy_weight, fairness_penalty), batch_axis=0)


def fair_path(
    problem: Problem,
    method: str = "auto",
    *,
    entropy_weight: float = ENTROPY_WEIGHT,
    fairness_penalty: float = FAIRNESS_PENALTY,
    **options: Any,
) -> FairPath:
    """`fair_weights` at χ = 1, 0.9, …, 0, for the cost of one call."""
    problem = checked_problem(problem)
    _check_terms(entropy_weight=entropy_weight, fairness_penalty=fairness_penalty)
    sinr, floor = _first_design(problem, method, options)
    weights = torch.stack(list(hfro_path(sinr, 0.0, floor, entropy_weight, fairness_penalty)))
    fields = (_like_channels(problem, field, batch_axis=1) for field in (weights, jain(weights * sinr)))
    return FairPath(np.arange(STAGES, -1, -1) / STAGES, *fields)


def solve_fair(
    problem: Problem,
    tradeoff: Any,
    method: str = "auto",
    *,
    entropy_weight: float = ENTROPY_WEIGHT,
    fairness_penalty: float = FAIRNESS_PENALTY,
    **options: Any,
) -> Design:
    """Solve with the weights of `fair_weights`, by the same method both times. `design.problem.weights` holds them.

    The arguments are those of `fair_weights`. H-FRO has no gradient, so with `differentiable=True` the design's is
    that at fixed weights.
    """
    weights = fair_weights(
        problem, tradeoff, method, entropy_weight=entropy_weight, fairness_penalty=fairness_penalty, **options
    )
    return solve(replace(problem, weights=weights), method, **options)


def _first_design(problem: Problem, method: str, options: dict[str, Any]) -> tuple[Tensor, Tensor]:
    """ρ [B,K] at uniform weights, fixed user powers and no fairness floor, as in the paper; and ξ.

    Pooled power would switch the weakest users off, and μ ∝ 1/ρ would then hand them everything. So would a limit
    beyond the paper's that the beams share. Where one starves a user, all powers are cut until it no longer does.
    """
    if problem.objective != "sum":
        raise ValueError(
            f"objective: H-FRO picks the weights of a weighted sum, so it cannot be used with {problem.objective!r}"
        )
    powers = None if problem.power_sharing == "pooled" else problem.user_power_mw
    plain = replace(problem, weights=None, min_fairness=0.0, power_sharing="per_user", user_power_mw=powers)
    design = solve(plain.select(slice(None)), method, **options)
    sinr = torch.as_tensor(design.sinr).detach()
    for _ in range(0 if problem.layout.of_the_paper else CUTS):
        budget = np.broadcast_to(design.problem.table("user_power_mw"), sinr.shape)
        beam_power = (abs(as_array(design.beams)) ** 2).sum(1)
        spent = np.ma.divide(beam_power, budget)  # masked where a user has no power
        starved = (spent.min(1) < STARVED * spent.max(1)).filled(False)
        if not starved.any():
            break
        share = np.where(starved, STARVED * spent.mean(1), 1)
        design = solve(replace(design.problem, user_power_mw=share[:, None] * budget), method, **options)
        sinr = torch.as_tensor(design.sinr).detach().where(torch.as_tensor(design.feasible)[:, None], sinr)
    return sinr, torch.tensor(problem.tables["min_fairness"])


def _like_channels(problem: Problem, values: Tensor, batch_axis: int) -> Any:
    values = values if problem.batched else values.squeeze(batch_axis)
    return values if isinstance(problem.channels, Tensor) else values.numpy()


def _checked_tradeoff(tradeoff: Any, count: int) -> Tensor:
    try:
        values = torch.as_tensor(tradeoff, dtype=torch.float64)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"tradeoff: expected real numbers, got {type(tradeoff).__name__}") from error
    if values.shape not in ((), (1,), (count,)):
        raise ValueError(f"tradeoff: expected a scalar or [B] with B={count}, got shape {list(values.shape)}")
    if len(outside := values[~((values >= 0) & (values <= 1))]):
        raise ValueError(f"tradeoff: must be between 0 and 1, got {outside[0].item():g}")
    return values


def _check_terms(**terms: Any) -> None:
    for name, value in terms.items():
        if not (isinstance(value, Real) and 0 <= float(value) < math.inf):
            raise ValueError(f"{name}: must be one finite number that is not negative, got {value!r}")
