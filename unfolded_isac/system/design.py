"""What `solve` returns."""

from dataclasses import dataclass
from typing import Any

from unfolded_isac.system.diagnosis import Diagnosis, diagnose
from unfolded_isac.system.problem import Problem


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """Beams for a problem, and what they achieve. Every metric is computed from the beams held here.

    Fields are NumPy arrays, or tensors on the channels' device if the channels were a tensor; `method` is always
    NumPy. A problem without a batch axis gives fields without B. Rates are in bit/s/Hz, and metrics are float64.

    Attributes:
        problem: The problem that was solved.
        beams: W, [B,N,K], in √mW.
        artificial_noise: n, [B,N], in √mW.
        sinr: ρ, [B,K], linear.
        rate: log2(1 + ρ), [B,K].
        leakage: The rate at which the best-placed target overhears each user, [B,K].
        secrecy_rate: max(0, rate − leakage), [B,K].
        fairness: Jain's index of the SINRs, [B].
        margins: [B] for each constraint, by name: the slack as a share of the limit, and for fairness F(ρ) − ξ.
        feasible: Whether every margin is at least −1e-4, [B].
        score: K Σ μ_k SR_k, which is the sum secrecy rate at uniform weights, and 0 where infeasible, [B].
        method: The name of the method that made each instance's beams, [B].
        iterations: The iterations that `iterative` or `slsqp` ran, [B]. None for other methods.
        converged: Whether the stopping rule of `iterative`, `slsqp` or `sdr` was met, [B]. None for other methods.
        noise_covariance: [B,N,N], from `sdr` only. Its metrics use this, not `artificial_noise`.
    """

    problem: Problem
    beams: Any
    artificial_noise: Any
    sinr: Any
    rate: Any
    leakage: Any
    secrecy_rate: Any
    fairness: Any
    margins: dict[str, Any]
    feasible: Any
    score: Any
    method: Any
    iterations: Any = None
    converged: Any = None
    noise_covariance: Any = None

    def explain(self, instance: int = 0) -> Diagnosis:
        """Which constraints an instance fails, by how much, and what to change. Print it for an account in words."""
        return diagnose(self.problem, self.margins, instance)

    def __repr__(self) -> str:
        count = self.problem.shape[0]
        mean = float(self.score.sum().item()) / count
        return f"Design({self.problem}, feasible={int(self.feasible.sum())}/{count}, mean score={mean:.3f} bit/s/Hz)"
