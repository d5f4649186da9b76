"""What is told of each iteration: the callback, the history and the progress bar."""

import inspect
import math
import time
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scalcg_xp._algorithm import Iterate
from scalcg_xp._basics.arrays import Array
from scalcg_xp._basics.errors import import_extra
from scalcg_xp._objective import Objective
from scalcg_xp._reporting.result import IntermediateResult

_COLUMNS = ("nit", "nfev", "fun", "gmax", "estimated", "time")


def wants_result(callback: Any) -> bool:
    try:
        return set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except (TypeError, ValueError):  # some built-in functions have no signature
        return False


class Callback:
    """SciPy's two forms: `callback(intermediate_result)`, so named, or `callback(x)`."""

    def __init__(self, function: Callable[..., object]) -> None:
        if not callable(function):
            raise TypeError(f"callback must be a function, not {function!r:.60}.")
        self._function = function
        self._wants_result = wants_result(function)

    def __call__(self, copy_of_x: Callable[[], Array], it: Iterate, objective: Objective) -> None:
        if not self._wants_result:
            self._function(copy_of_x())
            return
        result = IntermediateResult(
            copy_of_x, it.f, it.gmax, it.nit, objective.nfev, it.estimated, objective.aux
        )
        reference = weakref.ref(result)
        try:
            self._function(intermediate_result=result)
        finally:
            # A result that the callback has kept must get its x before x moves on.
            del result
            if (kept := reference()) is not None:
                _ = kept.x


class History:
    def __init__(self) -> None:
        self._rows: list[tuple[object, ...]] = []
        self._started = time.monotonic()

    def add(self, it: Iterate, nfev: int) -> None:
        seconds = time.monotonic() - self._started
        self._rows.append((it.nit, nfev, it.f, it.gmax, it.estimated, seconds))

    def columns(self) -> dict[str, NDArray[Any]]:
        return {name: np.array([row[k] for row in self._rows]) for k, name in enumerate(_COLUMNS)}


class ProgressBar:
    def __init__(self, maxiter: float | None) -> None:
        tqdm = import_extra("tqdm.auto", "progress", "progress=True").tqdm
        total = None if maxiter is None or maxiter == math.inf else int(maxiter)
        self._bar = tqdm(total=total, desc="minimize", dynamic_ncols=True)

    def show(self, it: Iterate, nfev: int) -> None:
        self._bar.set_postfix_str(f"f={it.f:.8g} max|g|={it.gmax:.1e} nfev={nfev}", refresh=False)
        self._bar.update(it.nit - self._bar.n)

    def close(self) -> None:
        self._bar.close()
