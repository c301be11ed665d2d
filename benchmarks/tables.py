"""The command line of a script whose tables are printed row by row.

A table is a generator that takes the parsed flags. It yields its header, and then each row with
its name first. A cell that was not measured is None.
"""

import argparse
import statistics
from typing import NamedTuple

import jax

from benchmarks import results
from benchmarks.report import line, markdown

MISSED = "missed"  # In place of a ratio, where the peer solves the problem and we do not.
SUMMARIES = {"Geometric mean": statistics.geometric_mean, "Least": min, "Greatest": max}


class Ratio(NamedTuple):
    """The heading of a column that is summarised. `--save` keeps it if it has a regime."""

    title: str = "Ratio"
    regime: str | None = None

    def __str__(self):
        return self.title


def main(description, tables, add_flags, synchronous=True):
    """Print the table that the command line names, in float64."""
    by_name = {table.__name__: table for table in tables}
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("table", choices=by_name)
    add_flags(parser)
    results.add_flag(parser)
    flags = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_cpu_enable_async_dispatch", not synchronous)
    show(by_name[flags.table](flags), flags.save)


def show(table, save=False):
    header, rows = next(table), []
    ratios = [k for k, heading in enumerate(header) if isinstance(heading, Ratio)]
    saved = [k for k in ratios if save and header[k].regime]
    if save and not saved:
        raise SystemExit("The overview has no place for this table, so there is nothing to save.")
    print(markdown(header, []), flush=True)
    for row in table:
        rows.append(row)
        print(line(map(_text, row)), flush=True)
        for k in saved:
            if row[k] is not None:
                results.save(header[k].regime, row[0], None if row[k] is MISSED else row[k])
        jax.clear_caches()  # Hundreds of live executables slow everything down.
    if ratios and len(rows) > 1:
        columns = {k: [row[k] for row in rows if row[k] is not None] for k in ratios}
        for name, cells in _summaries(columns):
            print(line([name, *(_text(cells.get(k, "")) for k in range(1, len(header)))]))


def _summaries(columns):
    figures = {k: [cell for cell in cells if cell is not MISSED] for k, cells in columns.items()}
    for name, summarise in SUMMARIES.items():
        yield name, {k: summarise(cells) for k, cells in figures.items() if cells}
    if any(MISSED in cells for cells in columns.values()):
        yield "Missed, and left out", {k: cells.count(MISSED) for k, cells in columns.items()}


def _text(cell):
    if cell is None or isinstance(cell, str):
        return "-" if cell is None else cell
    return f"{cell:,.0f}" if isinstance(cell, int) or abs(cell) >= 100 else f"{cell:.3g}"
