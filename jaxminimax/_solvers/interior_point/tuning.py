"""The constants in which the method for a sparse problem differs from that for a dense one.

Among thousands of variables, each has a small share of the objective. Some must move many times
their size, and some slack always blocks a step that starts near the boundary.
"""

from typing import NamedTuple


class Tuning(NamedTuple):
    first_height: float  # Of the level above the highest row, over the leading rows' scale.
    first_shift: float  # Likewise. It soon adapts.
    # The curvature that every variable has, as a power of eps. A dense matrix needs it only for one
    # that no row depends on. A sparse factorisation divides by it, and would lose all its digits.
    least_shift: float
    # The longest move of a variable, over its size. A first one below one keeps the signs of the
    # variables, and mostly their valley.
    first_radius: float
    radius: float
    # A first step knows no curvature of the equalities. If the search cuts it below this share, it
    # only gives their multipliers, and `x` stays.
    first_cut: float
    penalty_memory: float  # The share of a needlessly high penalty that stays for the next step.


DENSE = Tuning(
    first_height=0.1,
    first_shift=0.3,
    least_shift=1,
    first_radius=0.8,
    radius=3,
    first_cut=0,
    penalty_memory=0.5,
)
SPARSE = Tuning(
    first_height=1,
    first_shift=0,
    least_shift=2 / 3,
    first_radius=1000,
    radius=1000,
    first_cut=0.2,
    penalty_memory=0.1,
)
