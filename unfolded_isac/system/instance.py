"""Picking instances for a closer look, on the CPU and without gradients."""

from numbers import Integral

from unfolded_isac.system.batch import Batch
from unfolded_isac.system.problem import Problem


def one_instance(problem: Problem, instance: int) -> Batch:
    return detached(one_problem(problem, instance).batch())


def one_problem(problem: Problem, instance: int) -> Problem:
    """That instance, with a batch axis. A negative index counts from the end."""
    check_instance(problem, instance)
    return problem.select([int(instance)], as_read=True)


def check_instance(problem: Problem, instance: int) -> None:
    count = problem.shape[0]
    if not count:
        raise ValueError("instance: the selection is empty")
    if not isinstance(instance, Integral) or not -count <= instance < count:
        raise ValueError(f"instance: must be a whole number from 0 to {count - 1}, got {instance!r}")


def detached(batch: Batch) -> Batch:
    return batch.mapped(lambda values: values.detach().resolve_conj().cpu())
