"""Imports run one way, and every private file has a folder."""

import ast
import graphlib
import pathlib
from importlib.metadata import version

import jaxminimax as jmm

PACKAGE = pathlib.Path(jmm.__file__).parent
# From the bottom up. A part may import only from its own folder and from earlier layers.
LAYERS = [
    ["_core"],
    ["_kernels"],
    ["_black_box", "_sharding", "_sparse"],
    ["_problem"],
    ["_qp"],
    ["_line_search"],
    ["_hessians"],
    ["_solvers", "_sensitivity"],
    ["_driver", "_continuum"],
    ["_api"],
    ["_stepper", "_multistart", "_semi_infinite", "training", "problems"],
    ["plot", "_old_pickles", "_flax"],
    ["__init__"],
    ["_demo"],
]
HEIGHT = {part: height for height, layer in enumerate(LAYERS) for part in layer}
FILES = {path.relative_to(PACKAGE).with_suffix("").parts: path for path in PACKAGE.rglob("*.py")}


def imported(path):
    """The files of the package that this one imports."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, (ast.Import, ast.ImportFrom)):
            assert not getattr(node, "level", 0), f"{path.name} has a relative import"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                top, *parts = (prefix + alias.name).split(".")
                if top == "jaxminimax":
                    options = parts, [*parts, "__init__"], parts[:-1], [*parts[:-1], "__init__"]
                    yield next(name for name in map(tuple, options) if name in FILES)


IMPORTS = {name: set(imported(path)) for name, path in FILES.items()}


def test_imports_run_downwards():
    upwards = [
        (name, other)
        for name, others in IMPORTS.items()
        for other in others
        if other[0] != name[0] and HEIGHT[other[0]] >= HEIGHT[name[0]]
    ]
    assert not upwards


def test_no_files_import_each_other():
    assert len(list(graphlib.TopologicalSorter(IMPORTS).static_order())) == len(FILES)


def test_a_family_of_solvers_keeps_its_parts_to_itself():
    families = {name: name[1] for name in FILES if name[0] == "_solvers" and len(name) > 2}
    for name, family in families.items():
        assert {families.get(other, family) for other in IMPORTS[name]} <= {family}, name


def test_few_private_files_lie_loose():
    assert len(list(PACKAGE.glob("_[!_]*.py"))) <= 6


def test_the_version_is_the_installed_one():
    assert jmm.__version__ == version("jaxminimax")
