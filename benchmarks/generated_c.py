"""The strongest peer on small problems: CasADi's SQP with BFGS and DAQP, all generated as C.

It solves a case's epigraph form, and a call neither enters Python nor converts an argument. It
needs gcc.
"""

import hashlib
import os
import pathlib
import subprocess
import tempfile

import casadi
import numpy as np

from benchmarks import symbolic

NAME = "solver"
OPTIONS = {
    "qpsol": "daqp",
    "qpsol_options": {"error_on_fail": False},
    "hessian_approximation": "limited-memory",
    "lbfgs_memory": 1000,  # More than it takes steps, so this is plain BFGS.
    "tol_pr": 1e-8,
    "tol_du": 1e-7,
    "max_iter": 150,
    "max_iter_ls": 20,
    "no_nlp_grad": True,
    "calc_lam_p": False,
    "error_on_fail": False,
    **{f"print_{what}": False for what in ("header", "iteration", "status", "time")},
}
CASADI = pathlib.Path(casadi.__file__).parent  # Its wheel holds DAQP too.
GCC_FLAGS = [
    *"-O3 -march=native -fno-math-errno -w -shared -fPIC -DCASADI_MAX_NUM_THREADS=8".split(),
    *(f"-I{CASADI}/include", f"-I{CASADI}/include/daqp"),
    *(f"-L{CASADI}", f"-Wl,-rpath,{CASADI}", "-ldaqp", "-lm"),
]
CACHE = pathlib.Path(tempfile.gettempdir(), f"jaxminimax-generated-c-{os.getuid()}")


class Solver:
    """Minimise t over (x, t) subject to f(x) <= t. It may raise `symbolic.UnsupportedError`."""

    def __init__(self, case):
        x, level = casadi.SX.sym("x", len(case.x0)), casadi.SX.sym("level")
        f, g, h = symbolic.evaluate(case.rows, x)
        program = {"x": casadi.vertcat(x, level), "f": level, "g": casadi.vertcat(f - level, g, h)}
        generator = casadi.CodeGenerator(NAME)
        generator.add(casadi.nlpsol(NAME, "sqpmethod", program, OPTIONS))
        self._solve = casadi.external(NAME, str(_library(generator.dump())))
        self._maximum = casadi.Function("maximum", [x], [casadi.mmax(f)])
        lower, upper = case.box
        self._limits = {
            "lbx": np.append(lower, -np.inf),
            "ubx": np.append(upper, np.inf),
            "lbg": np.repeat([-np.inf, 0], [f.numel() + g.numel(), h.numel()]),
            "ubg": np.zeros(program["g"].numel()),
        }

    def ready(self, starts):
        """A call that solves from each row of `starts`, and returns the answers as rows."""
        count = len(starts)
        function = self._solve if count == 1 else self._solve.map(count)
        lifted = np.column_stack([starts, self._maximum(starts.T).full().ravel()])
        inputs = {name: np.tile(limit, count) for name, limit in self._limits.items()}
        inputs["x0"], ends = lifted.flatten(), np.full(lifted.size, np.nan)
        buffer, run = function.buffer()
        for name, values in inputs.items():
            buffer.set_arg(function.index_in(name), memoryview(values))
        buffer.set_res(function.index_out("x"), memoryview(ends))
        answers = ends.reshape(lifted.shape)[:, :-1]

        def solve():
            run()
            return answers

        solve.keeps_alive = function, buffer, inputs  # CasADi holds only their addresses.
        return solve


def _library(source):
    """The path of the compiled source. It is kept for later runs, since gcc takes seconds."""
    CACHE.mkdir(mode=0o700, exist_ok=True)
    if CACHE.lstat().st_uid != os.getuid():
        raise PermissionError(f"{CACHE} belongs to another user, so its code is not loaded.")
    key = hashlib.sha256("\n".join([source, *GCC_FLAGS]).encode()).hexdigest()
    library = CACHE / f"{key}.so"
    if not library.exists():
        with tempfile.TemporaryDirectory(dir=CACHE) as folder:
            text, built = pathlib.Path(folder, "solver.c"), pathlib.Path(folder, "solver.so")
            text.write_text(source, encoding="utf-8")
            subprocess.run(["gcc", text, "-o", built, *GCC_FLAGS], check=True)
            built.replace(library)  # At once, so that an interrupted build leaves nothing.
    return library
