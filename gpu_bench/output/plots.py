"""The benchmarks' pictures."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

_WIDEST_FACTOR = 16

Costs = Mapping[str, Sequence[float]]
"""For each solver, its cost on each problem; inf where it failed."""


def require_folder(path: Path | None) -> None:
    """Checked before a benchmark starts, so that its run is not wasted."""
    if path and not path.parent.is_dir():
        raise ValueError(f"Create the folder {path.parent} first.")


def _figure(width: float, height: float) -> Any:
    from matplotlib.figure import Figure
    from matplotlib.layout_engine import ConstrainedLayoutEngine

    return Figure(figsize=(width, height), layout=ConstrainedLayoutEngine(w_pad=0.12))


def _save(figure: Any, path: Path) -> None:
    """The picture grows to hold every label, since the layout ignores the width of titles."""
    figure.savefig(path, dpi=100, bbox_inches="tight", pad_inches=0.15)


def headline(
    title: str,
    seconds: Mapping[str, tuple[float, float]],
    shares: Mapping[str, float] | None,
    path: Path,
) -> None:
    """Each solver's (whole time, time in the objective) and, beside them, any `shares`."""
    figure = _figure(12, 3.9) if shares else _figure(7.5, 1.3 + 0.4 * len(seconds))
    panels = figure.subplots(1, 2 if shares else 1, squeeze=False)[0]
    _times(panels[0], title, seconds)
    if shares:
        _shares(panels[1], "scalcg+ on real data", shares)
    for axes in panels:
        axes.title.set_size(10)
        axes.spines[["top", "right"]].set_visible(False)
    _save(figure, path)


def _times(axes: Any, title: str, seconds: Mapping[str, tuple[float, float]]) -> None:
    ranked = sorted((timing, name) for name, timing in seconds.items())
    names = [name for _, name in ranked]
    whole, inside = np.nan_to_num([timing for timing, _ in ranked]).T
    axes.barh(names, inside, color="0.75", label="objective")
    bars = axes.barh(names, whole - inside, left=inside, color="C0", label="solver")
    axes.bar_label(bars, [f"{t:.3g} s" for t in whole], padding=4)
    axes.set(title=title, xlabel="seconds (shorter is better)", xlim=(0, 1.25 * whole.max()))
    axes.legend(frameon=False)
    axes.invert_yaxis()


def _shares(axes: Any, title: str, shares: Mapping[str, float]) -> None:
    names = sorted(shares, key=shares.__getitem__)
    bars = axes.barh(names, [shares[name] for name in names], color="C0")
    axes.axvline(1, color="0.4", linestyle="--", linewidth=1)
    axes.bar_label(bars, fmt="%.2f", padding=4, bbox={"color": "white", "pad": 0})
    axes.set(
        title=title,
        xlabel="evaluations, as a share of L-BFGS-B's",
        xlim=(0, 1.2 * max(1, *shares.values())),
    )
    axes.invert_yaxis()


def own_time(curves: Mapping[str, Mapping[int, float]], path: Path) -> None:
    """Seconds by n, for each solver and then the same solver with bounds."""
    figure = _figure(7.5, 4.6)
    axes = figure.subplots()
    for k, (name, seconds) in enumerate(curves.items()):
        style = {"color": f"C{k // 2}", "linestyle": "--" if k % 2 else "-", "marker": "."}
        axes.loglog(list(seconds), 1e3 * np.array(list(seconds.values())), label=name, **style)
    axes.set(xlabel="variables", ylabel="own milliseconds per evaluation (lower is better)")
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    _save(figure, path)


def losses(curves: Mapping[str, Mapping[str, tuple[Any, Any]]], path: Path) -> None:
    """For each problem and solver: the lowest loss, and the seconds, after each evaluation."""
    figure = _figure(9, 3.3 * len(curves))
    rows = figure.subplots(len(curves), 2, sharey="row", squeeze=False)
    for (left, right), (problem, runs) in zip(rows, curves.items(), strict=True):
        for name, (loss, seconds) in runs.items():
            left.semilogy(np.arange(1, len(loss) + 1), loss, label=name)
            right.semilogy(seconds, loss)
        left.set(xlabel="evaluations", ylabel=f"loss, {problem}")
        right.set(xlabel="seconds")
        for axes in (left, right):
            axes.grid(alpha=0.3)
    figure.legend(
        *rows[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    _save(figure, path)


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
    _save(figure, path)


def against_size(
    title: str,
    sizes: Sequence[int],
    evaluations: Costs,
    title_of_shares: str,
    shares: Mapping[str, float],
    path: Path,
) -> None:
    """Each solver's evaluations by n and, beside them, any `shares`."""
    figure = _figure(12 if shares else 7, 4.6)
    axes, *others = figure.subplots(1, 2 if shares else 1, squeeze=False)[0]
    for name, counts in evaluations.items():
        axes.loglog(sizes, counts, "o-", label=name)
    axes.set(title=title, xlabel="variables", ylabel="evaluations (fewer is better)")
    axes.legend(frameon=False)
    for beside in others:
        _shares(beside, title_of_shares, shares)
    for each in (axes, *others):
        each.spines[["top", "right"]].set_visible(False)
    _save(figure, path)


def loss_against_seconds(curves: Mapping[str, Mapping[str, Sequence[Any]]], path: Path) -> None:
    """For each model and optimizer, the losses and their times."""
    columns = min(4, len(curves))
    figure = _figure(3.2 * columns, 2.8 * (rows := -(-len(curves) // columns)))
    panels, colours = list(figure.subplots(rows, columns, squeeze=False).flat), dict[str, str]()
    lines = {}
    for axes, (model, runs) in zip(panels, curves.items(), strict=False):
        for name, (lowest, seconds) in runs.items():
            name = name.partition(", lr")[0]
            (lines[name],) = axes.semilogy(
                seconds, lowest, colours.setdefault(name, f"C{len(colours)}")
            )
        axes.set(title=model, xlabel="seconds", ylabel="loss")
        axes.spines[["top", "right"]].set_visible(False)
    for axes in panels[len(curves) :]:
        axes.remove()
    figure.legend(
        lines.values(), lines, loc="outside lower center", ncols=len(lines), frameon=False
    )
    _save(figure, path)
