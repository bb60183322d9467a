"""When two objectives count as the same."""

TOLERANCE = 1e-6


def difference(first: float, second: float) -> float:
    """Relative above 1, absolute below."""
    return abs(first - second) / max(1.0, abs(first), abs(second))
