"""What lies behind a failure or a lost rate, and what to change, in words."""

import math
from collections.abc import Iterator

from unfolded_isac.system.batch import Batch
from unfolded_isac.system.instance import detached
from unfolded_isac.system.metrics import TOLERANCE
from unfolded_isac.system.problem import Problem
from unfolded_isac.system.proofs.closed_forms import (
    floors_against_fairness,
    has_null_space,
    most_fairness,
    overcommitted,
    sinr_alone,
    sinr_floors,
)
from unfolded_isac.system.proofs.conflict_causes import of_conflict
from unfolded_isac.system.proofs.conflicts import SUSPECT, conflicts
from unfolded_isac.system.proofs.parts import NEEDED
from unfolded_isac.system.proofs.unserved import Shadow, shadows, silent_users, widest_listener
from unfolded_isac.system.proofs.wording import Cause, called, counted, numbered, placed

NO_ESCAPE = 1e-3  # an SNR whose rate is as good as zero


def of_failure(problem: Problem) -> list[Cause]:
    """Why a problem of one instance has no feasible design: the proved causes if there are any, or the likely ones."""
    one = detached(problem.batch())
    if overcommitted(one):
        finding = f"the user powers sum to {one.user_power_mw.sum():.4g} mW, of {one.total_power_mw.item():.4g} in all"
        return [Cause("user_powers", True, finding, "lower user_power_mw, raise total_power_mw, or pool the power")]
    proved = [of_conflict(problem, one, conflict) for conflict in conflicts(one, 1)]
    if floors_against_fairness(one):
        proved.append(_of_unfair_floors(one))
    if proved:
        return proved
    likely = [of_conflict(problem, one, conflict) for conflict in conflicts(one, SUSPECT)]
    if unfair := _of_unfair_silence(one):
        likely.append(unfair)
    likely += [_of_shadow(problem, one, shadow) for shadow in shadows(one)]
    if problem.max_leakage_bits is not None:
        likely += _of_cancelled_noise(problem, one)
    return likely or list(_of_crowding(one))


def of_lost_rate(problem: Problem) -> list[Cause]:
    """Why users of a feasible instance get no secrecy rate, or less than they could."""
    one = detached(problem.batch())
    shadowed = [_of_shadow(problem, one, shadow) for shadow in shadows(one)]
    return [*_of_silence(one), *shadowed, *_of_cancelled_noise(problem, one)]


def _of_silence(one: Batch) -> Iterator[Cause]:
    if unfair := _of_unfair_silence(one):
        yield unfair
    elif silent := silent_users(one):
        finding, remedy = _silent(silent), "drop the silent users, or check their channels and user_power_mw"
        if _sets_the_score(one, silent):
            finding += ", and the objective 'max_min' is the weakest user's rate"
            remedy = "drop the silent users, set their weights to 0, or check their channels and user_power_mw"
        yield Cause("silent_user", False, finding, remedy)


def _of_unfair_silence(one: Batch) -> Cause | None:
    """Silent users count in Jain's index, unless every user's SINR is zero."""
    silent, users = silent_users(one), one.channels.shape[1]
    served = users - len(silent)
    if not (silent and served and served / users < one.min_fairness.item() - TOLERANCE):
        return None
    finding = f"{_silent(silent)}: with {served} of {users} served, the fairness floor turns every beam off"
    highest = math.floor(1000 * served / users) / 1000  # rounded down, so that the advice works
    return Cause("silent_user", False, finding, f"drop the silent users, or lower min_fairness to {highest:g} or less")


def _silent(users: list[int]) -> str:
    return f"{numbered('user', users)} {'is' if len(users) == 1 else 'are'} silent, with no channel or no power"


def _sets_the_score(one: Batch, users: list[int]) -> bool:
    """Whether the whole score falls with the rate of one of these users."""
    return one.rows.layout.max_min and bool(one.weights[0, users].any())


def _of_unfair_floors(one: Batch) -> Cause:
    if silence := _of_unfair_silence(one):
        return Cause(silence.name, True, f"{silence.finding}, against the rate floors", silence.remedy)
    most, weakest = sinr_alone(one)[0].min(0)
    lifted = (sinr_floors(one)[0] > most).nonzero()[:, 0].tolist()
    finding = (
        f"the rate floor of {numbered('user', lifted)} cannot be met fairly: user {weakest} could get at most "
        f"{math.log2(1 + most):.4g} bit/s/Hz even alone, and Jain's index is at most {most_fairness(one).item():.3g}"
    )
    return Cause("min_rate", True, finding, f"lower min_rate_bits or min_fairness, or drop user {weakest}")


def _of_shadow(problem: Problem, one: Batch, shadow: Shadow) -> Cause:
    if shadow.advantage < NEEDED:
        decibels = -10 * math.log10(shadow.advantage)
        outcome = f"only {decibels:.3g} dB less well, which holds down that user's secrecy rate"
    else:
        rate = "zero" if shadow.escape < NO_ESCAPE else "near zero"
        outcome = f"at least as well, so that user's secrecy rate is {rate}"
    name, remedy = "eavesdropper_on_user", f"serve user {shadow.user} in another slot or band, or drop it"
    if shadow.listener.target is not None:
        name, remedy = "user_in_sector", f"narrow the sector, {remedy}"
    elif shadow.listener.antennas >= one.channels.shape[-1]:  # it can then imitate every channel
        remedy = f"send from more antennas than the {shadow.listener.antennas} that listen, {remedy}"
    if _sets_the_score(one, [shadow.user]):
        outcome += ", and with it the objective 'max_min'"
        remedy = f"set that user's weight to 0, {remedy}"
    return Cause(name, False, f"{placed(problem, shadow)} and hears its beam {outcome}", remedy)


def _of_cancelled_noise(problem: Problem, one: Batch) -> Iterator[Cause]:
    """A listener with more antennas than there are noise beams has a combiner that none of them reaches."""
    listener, (_, users, antennas, _) = widest_listener(one), problem.shape
    beams = problem.noise_columns
    if listener is None or listener.antennas <= beams or not has_null_space(one):
        return
    finding = (
        f"{called(problem, listener)} listens on {listener.antennas} antennas or polarisations and can cancel "
        f"{counted(beams, 'noise beam')}, so each user's beam must itself avoid that listener, at a cost in rate"
    )
    remedies = [f"raise noise_beams to {listener.antennas}"] if problem.noise_beams is not None else []
    if antennas - users < listener.antennas:
        remedies.append(f"make room for {listener.antennas} noise beams with more antennas or fewer users")
    yield Cause("few_noise_beams", False, finding, ", and ".join(remedies))


def _of_crowding(one: Batch) -> Iterator[Cause]:
    """The last suspect, where no bound comes near: too few dimensions to shape the noise in all directions."""
    spare = one.channels.shape[-1] - one.channels.shape[1]
    directions = sum(block.size * block.width for block in one.rows.layout.blocks if block.targets)
    if 0 < spare < directions:
        finding = f"the users' null space has dimension {spare}, for noise that is shaped along {directions} rows"
        yield Cause("noise_beam", False, finding, "serve fewer users or targets at once, or add antennas")
