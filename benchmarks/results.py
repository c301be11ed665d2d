"""The saved ratios that `overview` draws: a peer's time over ours, by regime and problem.

A ratio is null where the peer solves the problem and we do not. Saving one keeps all the others, so
delete the file to start anew.
"""

import json
import pathlib

FILE = pathlib.Path(__file__).with_name("results.json")


def add_flag(parser):
    parser.add_argument("--save", action="store_true", help=f"write the ratios to {FILE.name}")


def load():
    return json.loads(FILE.read_text(encoding="utf-8")) if FILE.exists() else {}


def save(regime, problem, ratio):
    ratios = load()
    ratios.setdefault(regime, {})[problem] = None if ratio is None else float(f"{ratio:.4g}")
    FILE.write_text(json.dumps(ratios, indent=2, sort_keys=True) + "\n", encoding="utf-8")
