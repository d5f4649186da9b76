"""The benchmarks' pictures."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

_WIDEST_FACTOR = 16

Costs = Mapping[str, Sequence[float]]
"""For each solver, its cost on each problem; inf where it failed."""


def _figure(width: float, height: float) -> Any:
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def times(title: str, seconds: Mapping[str, tuple[float, float]], path: Path) -> None:
    """A bar for each solver's (whole time, time in the objective)."""
    ranked = sorted((timing, name) for name, timing in seconds.items() if math.isfinite(timing[0]))
    names = [name for _, name in ranked]
    whole, inside = np.nan_to_num([timing for timing, _ in ranked]).T
    figure = _figure(7.5, 1.3 + 0.4 * len(names))
    axes = figure.subplots()
    axes.barh(names, inside, color="0.75", label="objective")
    bars = axes.barh(names, whole - inside, left=inside, color="C0", label="solver")
    axes.bar_label(bars, [f"{t:.3g} s" for t in whole], padding=4)
    axes.set(title=title, xlabel="seconds (shorter is better)", xlim=(0, 1.12 * whole.max()))
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    figure.savefig(path, dpi=110)


def profile(costs: Costs, factors: Any) -> dict[str, Any]:
    """Dolan and Moré: the share of all problems solved within each factor of the best cost."""
    table = np.array(list(costs.values()), dtype=float)
    within = np.isfinite(table)[..., None] & (
        table[..., None] <= table.min(axis=0)[:, None] * factors
    )
    return dict(zip(costs, within.mean(axis=1), strict=True))


def profiles(
    title: str, panels: Mapping[str, Costs], colors: Mapping[str, str], path: Path
) -> None:
    factors = np.geomspace(1, _WIDEST_FACTOR, 400)
    figure = _figure(1 + 3.3 * len(panels), 3.9)
    all_axes = figure.subplots(1, len(panels), sharey=True)
    for axes, (measure, costs) in zip(all_axes, panels.items(), strict=True):
        for name, share in profile(costs, factors).items():
            axes.plot(factors, share, label=name, color=colors[name], linewidth=2)
        axes.set_xscale("log", base=2)
        axes.set_xticks([1, 2, 4, 8, 16], ["1", "2", "4", "8", "16"])
        axes.set(
            title=measure, xlabel="factor over the best", xlim=(1, _WIDEST_FACTOR), ylim=(0, 1.02)
        )
        axes.grid(alpha=0.3)
    all_axes[0].set_ylabel("share of runs solved (higher is better)")
    handles, labels = all_axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=len(labels), frameon=False)
    figure.suptitle(title)
    figure.savefig(path, dpi=100)
