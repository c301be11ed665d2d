"""Try what the probes predict. Only a fall of the functions' own values counts against a point.

Along Newton's step the Lagrangian must fall. Rows without weight are ignored, since a gain that
they block still shows that the weights are not optimal. Along a concave direction the maximum
itself must fall, after a second-order correction, with the constraints kept.
"""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxminimax._core.loops import while_loop
from jaxminimax._core.numerics import int32, max_abs, probe_length, safe_divide
from jaxminimax._core.records import Flag, Integer, Record, Scalar
from jaxminimax._driver.termination.curvature import Probes
from jaxminimax._driver.termination.given_multipliers import AnyMultipliers
from jaxminimax._driver.termination.lagrangian import Lagrangian
from jaxminimax._problem.flat_problem import FlatProblem
from jaxminimax._problem.iterate import Iterate

# Newton's step is tried at six lengths, down to a thousandth. A concave direction is tried both
# ways at three, from `sqrt(h)`, where a curvature stands far above rounding.
_TRIALS, _CUT = 6, 0.25


class Descent(Record):
    found: Flag
    # Where to go on. If nothing is `found`, the Lagrangian may still be lower there.
    x: Float[Array, " n"]
    evaluations: Integer


def find_descent(
    problem: FlatProblem,
    point: Iterate,
    lagrangian: Lagrangian,
    multipliers: AnyMultipliers,
    probes: Probes,
    leading: Bool[Array, " r"],
    ceilings: Float[Array, " r"],
    allowed: Scalar,
    needed: Flag,
) -> Descent:
    """Look for a fall of more than `allowed`. `ceilings` limit the rows that are not `leading`."""
    x = point.x
    cuts = _CUT ** jnp.arange(_TRIALS, dtype=x.dtype)
    promising = jnp.sum(cuts * probes.gain > allowed, dtype=jnp.int32)
    trials = promising + jnp.where(max_abs(probes.concave) > 0, int32(_TRIALS), 0)

    def attempt(last: Descent) -> Descent:
        is_newton, turn = last.evaluations < promising, last.evaluations - promising
        length = probe_length(x) ** 0.5 * cuts[turn // 2]
        bend = jnp.where(turn % 2 == 0, length, -length) * probes.concave
        place = problem.clip(
            x + jnp.where(is_newton, cuts[last.evaluations] * probes.newton_step, bend)
        )
        values = problem.evaluate(place)
        changes = values - point.values
        least = allowed + 2 * lagrangian.gradient_rounding @ jnp.abs(place - x)
        fall = -jnp.sum(lagrangian.weights * changes)

        corrected = problem.clip(place + multipliers.correction(changes))
        highest = jnp.where(leading, lagrangian.level - least, ceilings)
        needs_correction = ~jnp.all(values <= highest)
        # The correction's effect is predicted from a Jacobian that is `length` away.
        doubt = jnp.where(leading, length * lagrangian.all_terms @ jnp.abs(corrected - place), 0)
        is_lower = jnp.all(values + point.jacobian @ (corrected - place) + doubt <= highest)
        aside = jnp.where(needs_correction & is_lower, corrected, place)

        # The move along Newton's step ends where the first row without weight is met.
        slack = jnp.where(leading, lagrangian.level, ceilings) - point.values
        rises = jnp.where(leading, fall, 0) + changes
        blocks = (lagrangian.weights == 0) & (slack > 2 * point.rounding)
        part = jnp.min(safe_divide(slack, rises, 1), where=blocks, initial=1)
        falls = jnp.isfinite(fall) & (fall > least)
        found = falls & (is_newton | is_lower | ~needs_correction)
        better = jnp.where(is_newton, problem.clip(x + part * (place - x)), aside)
        return Descent(
            found=found,
            x=jnp.where(found | (falls & jnp.all(last.x == x)), better, last.x),
            evaluations=last.evaluations + 1,
        )

    return while_loop(
        lambda last: needed & ~last.found & (last.evaluations < trials),
        attempt,
        Descent(jnp.array(False), x, int32(0)),
        block=_TRIALS,
    )
