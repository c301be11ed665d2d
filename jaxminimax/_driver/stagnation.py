"""When a run is worth testing, and when it has stopped getting anywhere. No verdict rests on it."""

from typing import Self

import jax.numpy as jnp

from jaxminimax._core.numerics import epsilon, int32, is_power_of_two, select
from jaxminimax._core.records import Flag, Integer, Record, Scalar
from jaxminimax._driver.termination.tolerances import constraint_rounding
from jaxminimax._problem.iterate import Iterate

_PATIENCE = 16  # Steps without progress before a run halts. It is tested after 2, 4 and 8 of them.
_FASTER = 1.5  # Steps that grow by this factor show a solver learning that a direction is flat.
_VIOLATION_FALL = 0.01  # The share by which the violation must fall, outside restoration.


class Stagnation(Record):
    """How things stood at the last progress. Small gains add up against this mark."""

    value: Scalar
    violation: Scalar  # Beyond rounding.
    shortest: Scalar  # The step proposed there. Halving it counts as progress.
    longest: Scalar  # The longest step taken since the mark, that one included.
    stalled_steps: Integer

    @classmethod
    def none(cls, dtype: jnp.dtype) -> Self:
        far = jnp.asarray(jnp.inf, dtype)
        return cls(far, far, far, far, int32(0))

    def after(
        self,
        point: Iterate,
        in_restoration: Flag,
        rounding: Scalar,
        taken: Scalar,
        proposed: Scalar,
        reset: Flag,
    ) -> "Stagnation":
        """`taken` led to `point`, and `proposed` leads on. Both are relative lengths."""
        # A constrained run may raise the value as well as lower it.
        changed = ~in_restoration & (
            jnp.abs(point.value - self.value) > point.negligible(2 * rounding)
        )
        excess = point.values - constraint_rounding(point)
        violation = jnp.max(excess, where=~point.is_objective, initial=0)
        least = jnp.where(in_restoration, 2 * rounding, _VIOLATION_FALL * self.violation)
        changed |= self.violation - violation > least
        changed &= taken > epsilon(taken)
        # Towards zero, steps can halve for ever. The stopping test needs them down to `eps^2`.
        changed |= (proposed < self.shortest / 2) & (proposed > epsilon(proposed) ** 3)
        mark = Stagnation(point.value, violation, proposed, taken, int32(0))
        waiting = self._replace(
            longest=jnp.maximum(self.longest, taken),
            stalled_steps=self.stalled_steps + int32(taken <= _FASTER * self.longest),
        )
        return select(changed | reset, mark, waiting)

    @property
    def is_worth_testing(self) -> Flag:
        return (self.stalled_steps > 1) & is_power_of_two(self.stalled_steps)

    @property
    def has_halted(self) -> Flag:
        return self.stalled_steps >= _PATIENCE
