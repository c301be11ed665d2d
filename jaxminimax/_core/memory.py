"""Refuse, from its shapes alone, a call that would run out of memory."""

from jaxminimax._core.numerics import DENSE_LIMIT

# The most entries of several arrays together: 4 GB in float64. Copies can treble that at the peak.
TOTAL_LIMIT = 2 * DENSE_LIMIT


def require_room(request: str, entries: int, remedy: str, limit: int = TOTAL_LIMIT) -> None:
    if entries > limit:
        raise ValueError(
            f"{request}, which would take {entries:,} entries; the limit is {limit:,}. {remedy}"
        )
