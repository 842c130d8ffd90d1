"""The largest problems that the package accepts."""

MAX_ANTENNAS = 4096
MAX_USERS = 256
MAX_TARGETS = 64


def check_size(users: int, antennas: int, targets: int = 0) -> None:
    """Refuse a problem past the limits. Call it before allocating anything of that size."""
    if antennas > MAX_ANTENNAS:
        raise ValueError(f"channels: {antennas} antennas exceed the limit of {MAX_ANTENNAS}; check the axis order")
    if users > MAX_USERS:
        raise ValueError(f"channels: {users} users exceed the limit of {MAX_USERS}; check the axis order")
    if targets > MAX_TARGETS:
        raise ValueError(f"target_angles_deg: {targets} targets exceed the limit of {MAX_TARGETS}")
