"""The largest problems that the package accepts."""

MAX_ANTENNAS = 4096
MAX_USERS = 256
MAX_TARGETS = 64
MAX_LOCATED_TARGETS = 16  # under an `AccuracyLimit`, whose rows grow with the square of their number
MAX_USER_ANTENNAS = 64  # R of a user
MAX_LISTENER_ANTENNAS = 256  # R of an eavesdropper, or of all listeners together when they collude
MAX_NOISE_BEAMS = 256  # D
MAX_ELEMENTS = 4096  # M
MAX_ROWS = 16384  # of all limits together: a gigabyte for one instance at the most antennas


def check_size(users: int, antennas: int, targets: int = 0) -> None:
    """Refuse a problem past the limits. Call it before allocating anything of that size."""
    if antennas > MAX_ANTENNAS:
        raise ValueError(f"channels: {antennas} antennas exceed the limit of {MAX_ANTENNAS}; check the axis order")
    if users > MAX_USERS:
        raise ValueError(f"channels: {users} users exceed the limit of {MAX_USERS}; check the axis order")
    if targets > MAX_TARGETS:
        raise ValueError(f"target_angles_deg: {targets} targets exceed the limit of {MAX_TARGETS}")


def check_count(field: str, count: int, things: str, most: int, advice: str = "") -> None:
    """Refuse more than `most` of the `things` that `field` asks for."""
    if count > most:
        raise ValueError(f"{field}: {count} {things} exceed the limit of {most}{advice}")


def check_rows(field: str, count: float, advice: str = "") -> None:
    """Refuse `count` rows, of which `field` asks for the most, if they are too many."""
    if not count <= MAX_ROWS:
        raise ValueError(f"{field}: the limits would take {count:.0f} rows, over the limit of {MAX_ROWS}{advice}")
