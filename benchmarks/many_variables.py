"""`LimitedMemory` on a mask design: against NLopt's MMA and CCSAQ, and up to a million variables.

Run with `python -m benchmarks.many_variables`. It prints Markdown.
"""

import argparse
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxminimax as jmm
from benchmarks import lithography, peers, results
from benchmarks.report import markdown
from benchmarks.timing import in_fresh_process, once, warm

SIDE, STEPS, EVALUATIONS = 160, 50, 150
SIDES, GROWTH_STEPS = (125, 250, 500, 1000), 10
SCALES = (1e2, 1e3, 1e4, 1e5, 1e6)  # NLopt's methods depend on the scale of the functions.
# NLopt spends most of its time on its dual. Its default limit of 100,000 evaluations for each dual
# would make it far slower here.
DUAL_EVALUATIONS, DUAL_TOLERANCE = 100, 1e-7


class Run(NamedTuple):
    solver: str
    setting: str
    values: np.ndarray  # The lowest maximum so far, after each Jacobian.
    seconds: float

    def cells(self):
        value, seconds = f"{self.values[-1]:.8f}", f"{self.seconds:.2f}"
        return [self.solver, self.setting, self.values.size, value, seconds]


@jax.jit
def linearize(mask, setting):
    values, pull = jax.vjp(lambda mask: lithography.errors(mask, *setting), mask)
    return values, jax.vmap(pull)(jnp.eye(values.size))[0]


def start(side):
    return jnp.full((side, side), 0.5), lithography.setting(side)


def compiled(mask, setting, **options):
    """Our solve, with the solver left to be chosen from the shapes."""

    def solve(mask, setting):
        return jmm.minimax(lithography.errors, mask, args=setting, bounds=(0, 1), **options)

    return jax.jit(solve).lower(mask, setting).compile()


def run_nlopt(method, scale, boxed, dual_evaluations, mask, setting):
    """Minimise `t` subject to `scale * errors <= t`."""
    import nlopt

    first = np.asarray(linearize(mask, setting)[0])
    seen = []

    def objective(z, gradient):
        if gradient.size:
            gradient[:-1], gradient[-1] = 0, 1
        return float(z[-1])

    def constraints(out, z, jacobian):
        values, gradients = map(np.asarray, linearize(z[:-1].reshape(mask.shape), setting))
        seen.append(values.max())
        out[:] = scale * values - z[-1]
        if jacobian.size:
            jacobian[:, :-1], jacobian[:, -1] = scale * gradients.reshape(values.size, -1), -1

    level = scale * first.max()
    opt = nlopt.opt(getattr(nlopt, f"LD_{method}"), mask.size + 1)
    opt.set_exceptions_enabled(False)
    opt.set_min_objective(objective)
    opt.add_inequality_mconstraint(constraints, np.zeros(first.size))
    # NLopt takes each variable's first trust radius from its bounds, so those of `t` matter.
    opt.set_lower_bounds(np.append(np.zeros(mask.size), 0 if boxed else -np.inf))
    opt.set_upper_bounds(np.append(np.ones(mask.size), 2 * level if boxed else np.inf))
    opt.set_param("dual_ftol_rel", DUAL_TOLERANCE)
    opt.set_param("dual_maxeval", dual_evaluations)
    opt.set_maxeval(EVALUATIONS)
    _, seconds = once(opt.optimize, np.append(mask, 1.01 * level))
    label = f"scale {scale:.0e}, `t` {'bounded' if boxed else 'free'}"
    return Run(f"NLopt {method}", label, np.minimum.accumulate(seen), seconds)


def comparison(scales, dual_evaluations):
    """Print the runs. Return the faster method's time over ours, or None if either ends lower."""
    mask, setting = start(SIDE)
    solve, compile_time = once(lambda: compiled(mask, setting, max_steps=STEPS, history=True))
    sol, seconds = warm(solve, mask, setting)
    values = np.asarray(sol.history.value)[: int(sol.steps) + 1]
    ours = Run("`LimitedMemory()`", "default", values, seconds)
    grid = itertools.product(("MMA", "CCSAQ"), scales, (False, True))
    theirs = [run_nlopt(*choice, dual_evaluations, mask, setting) for choice in grid]

    print(f"## n = {mask.size:,} in a box, p = {sol.values.size}\n")
    header = ["Solver", "Setting", "Jacobians", "Value", "Seconds"]
    print(markdown(header, [run.cells() for run in (ours, *theirs)]), end="\n\n")
    print(f"Ours also evaluates the functions alone, and compiles once in {compile_time:.1f} s.\n")
    print(f"NLopt may evaluate each dual {dual_evaluations} times.\n")
    ratios = []
    for _, runs in itertools.groupby(theirs, key=lambda run: run.solver):
        best = min(runs, key=lambda run: run.values[-1])
        passed = np.flatnonzero(ours.values <= best.values[-1])
        verdict = f"reach its value at step {passed[0]}" if passed.size else "end above its value"
        print(
            f"- {best.solver} at its best ({best.setting}): we {verdict}, and our {sol.steps} "
            f"steps are {best.seconds / ours.seconds:.1f} times as fast as its run."
        )
        ratios.append(best.seconds / ours.seconds if passed.size else None)
    return None if None in ratios else min(ratios)


def measure(side):
    """One row of the table of growth."""
    peers.set_up([])
    mask, setting = start(side)
    sol, seconds = once(compiled(mask, setting, max_steps=GROWTH_STEPS), mask, setting)
    step, (_, jacobian) = seconds / int(sol.steps), warm(linearize, mask, setting)
    figures = (step, jacobian, 1e6 * step / mask.size)
    return [f"{mask.size:,}", f"{sol.value:.5f}", *(f"{figure:.3g}" for figure in figures)]


def growth(sides):
    runs = (in_fresh_process(measure, side) for side in sides)
    rows = [[*cells, f"{peak:.3g}"] for cells, peak in runs]
    print(f"## Growth with n, over {GROWTH_STEPS} steps\n")
    header = ["n", "Value", "Seconds a step", "Seconds a Jacobian"]
    print(markdown([*header, "Microseconds a step and variable", "Peak GB"], rows), end="\n\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sides", type=int, nargs="*", default=SIDES, help="n is a side squared")
    parser.add_argument("--scales", type=float, nargs="*", default=SCALES, help="for NLopt")
    parser.add_argument("--dual-evaluations", type=int, default=DUAL_EVALUATIONS, help="for NLopt")
    results.add_flag(parser)
    options = parser.parse_args()
    if options.sides:
        growth(options.sides)
    if peers.set_up(["nlopt"]) and options.scales:
        ratio = comparison(options.scales, options.dual_evaluations)
        if options.save:
            results.save("wide", f"Mask, n = {SIDE**2:,}", ratio)


if __name__ == "__main__":
    main()
