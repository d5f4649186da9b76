"""Drawing a run's convergence."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from scalcg_xp._basics.errors import import_extra


def plot_history(result: Mapping[str, Any], path: str | os.PathLike[str] | None = None) -> Any:
    """Draw f and max|g| against evaluations, for a run made with `history=True`.

    Returns the Matplotlib figure. With `path` it is saved there; without, it belongs to
    pyplot, so `matplotlib.pyplot.show()` shows it.
    """
    history = result.get("history") if isinstance(result, Mapping) else None
    if history is None:
        raise ValueError("There is no history: pass the result of minimize(..., history=True).")
    if not len(history["nit"]):
        raise ValueError(f"The history is empty, since the run never started: {result['message']}")
    if path is None:
        make_figure = import_extra("matplotlib.pyplot", "plot", "plot_history").figure
    else:
        make_figure = import_extra("matplotlib.figure", "plot", "plot_history").Figure
    figure = make_figure(figsize=(9, 3.6), layout="constrained")
    panels = {"f - lowest f": history["fun"] - history["fun"].min(), "max |g|": history["gmax"]}
    for axes, (label, values) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        shown = values > 0
        axes.plot(history["nfev"][shown], values[shown], marker="." if shown.sum() < 50 else "")
        axes.set(xlabel="evaluations", ylabel=label, yscale="log" if np.any(shown) else "linear")
        axes.grid(alpha=0.3)
    figure.suptitle(
        f"{result['status'].name} after {result['nit']} iterations, f = {result['fun']:.10g}"
    )
    if path is not None:
        figure.savefig(path, dpi=120)
    return figure
