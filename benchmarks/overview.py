"""Draw the ratios that the tables saved with `--save`, with a row for each regime."""

import argparse
import pathlib
import statistics

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from benchmarks import results

PICTURE = pathlib.Path(__file__).parents[1] / "docs" / "overview.png"
# Each regime's title, and its strongest peer.
REGIMES = {
    "small": ("One small solve", "CasADi's SQP as C"),
    "batched": ("A batch of starts", "a loop of the same C"),
    "dense": ("Dense fits", "the better of PIQP and DAQP"),
    "layer": ("Layers with gradients", "a loop of DAQP"),
    "sparse": ("Sparse problems", "IPOPT"),
    "matrices": ("Eigenvalues and norms", "a loop of Clarabel"),
    "wide": ("Many variables", "NLopt's MMA and CCSAQ"),
}
SCATTER = 0.16  # Of a row's height, to each side, so that equal ratios do not hide each other.
MARGIN = 1.5  # A factor beyond the least and the greatest ratio.
DOT = {"color": "C0", "alpha": 0.55, "s": 24, "linewidths": 0}
MEAN = {"color": "black", "marker": "|", "s": 330, "linewidths": 2.5}


def draw_row(axes, row, ratios):
    heights = row + SCATTER * np.sin(2.4 * np.arange(len(ratios)))
    mean = statistics.geometric_mean(ratios)
    dots, mark = axes.scatter(ratios, heights, **DOT), axes.scatter(mean, row, **MEAN)
    place = {"xytext": (0, 13), "textcoords": "offset points", "ha": "center"}
    axes.annotate(f"{mean:.{1 if mean >= 3 else 2}f}", (mean, row), weight="bold", **place)
    return dots, mark


def draw(saved):
    regimes = [regime for regime in REGIMES if regime in saved]
    figure = Figure(figsize=(8, 1.1 + 0.62 * len(regimes)), layout="constrained")
    axes, labels, extent, marks = figure.subplots(), [], [1.0], ()
    for row, regime in enumerate(regimes):
        ratios = [ratio for ratio in saved[regime].values() if ratio is not None]
        (title, peer), missed = REGIMES[regime], len(saved[regime]) - len(ratios)
        labels.append(f"{title}{f' ({missed} missed)' if missed else ''}\nagainst {peer}")
        if ratios:
            marks = draw_row(axes, row, ratios)
            extent += ratios
    axes.axvline(1, color="C3", linewidth=1, zorder=0.9)
    axes.set(xscale="log", xlim=(min(extent) / MARGIN, max(extent) * MARGIN))
    axes.set(ylim=(len(regimes) - 0.5, -0.65), yticks=range(len(regimes)), yticklabels=labels)
    axes.set_xlabel("The peer's time over ours: right of 1, jaxminimax is faster")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.tick_params(axis="y", length=0)
    axes.grid(axis="y", color="0.9")
    axes.set_axisbelow(True)
    axes.spines[["left", "top", "right"]].set_visible(False)
    names = "One problem", "Geometric mean"
    figure.legend(marks, names, loc="outside upper right", ncols=2, frameon=False)
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=pathlib.Path, default=PICTURE, metavar="PATH")
    output, saved = parser.parse_args().output, results.load()
    if not saved:
        raise SystemExit(f"There is no {results.FILE.name} yet. Run a table with --save.")
    if absent := [regime for regime in REGIMES if regime not in saved]:
        print(f"Nothing is saved for: {', '.join(absent)}.")
    draw(saved).savefig(output, dpi=150)


if __name__ == "__main__":
    main()
