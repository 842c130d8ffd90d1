"""What the baselines for users and listeners with one antenna, and for a sum of rates, cannot take."""

from unfolded_isac.system.batch import Batch


def refuse_wider_problems(batch: Batch, method: str) -> None:
    """Raise an error that names the first field of the problem which the `method` would otherwise ignore."""
    layout = batch.rows.layout
    given = {
        "channels with an axis for a user's antennas": layout.user_antennas > 0,
        "element_slants_deg": batch.element_slants_deg is not None and batch.target_angles_deg.shape[1] > 0,
        "an AccuracyLimit": layout.echo,
        "colluding listeners, or eavesdropper_channels with several antennas each": layout.grouped,
        "objective='max_min'": layout.max_min,
    }
    for field, is_given in given.items():
        if is_given:
            raise ValueError(f"{method}: cannot honour {field}; the method 'slsqp' can")
