"""Picking one instance for a closer look."""

from dataclasses import replace
from numbers import Integral

from unfolded_isac.system.batch import Batch
from unfolded_isac.system.problem import Problem


def one_instance(problem: Problem, instance: int) -> Batch:
    """That instance as a batch of one, on the CPU and without gradients. A negative index counts from the end."""
    count = problem.shape[0]
    if not isinstance(instance, Integral) or not -count <= instance < count:
        raise ValueError(f"instance: must be a whole number from 0 to {count - 1}, got {instance!r}")
    one = problem.select([int(instance)]).batch().to("cpu")
    return replace(one, channels=one.channels.detach().resolve_conj())
