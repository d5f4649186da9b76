"""What `minimize` returns, and what callbacks receive."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scalcg_xp._arrays import Array, library_name
from scalcg_xp._checkpoints import State
from scalcg_xp._input import Variables
from scalcg_xp._status import Status
from scalcg_xp._vectors import Choice


class Backend(str):
    """A sentence that says what ran, with its parts as attributes."""

    library: str
    device: str
    kernels: str

    @classmethod
    def of(cls, variables: Variables, choice: Choice) -> "Backend":
        library, device, kernels = library_name(variables.xp), str(variables.device), choice.name
        why = "; ".join(filter(None, (variables.why_this_library, choice.reason)))
        backend = cls(f"{library} on {device}, {kernels} kernels" + (f" ({why})" if why else ""))
        backend.library, backend.device, backend.kernels = library, device, kernels
        return backend


class _Record(Mapping[str, Any]):
    """Fields can be read as `record.x` or `record["x"]`, as in SciPy."""

    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def _names(self) -> list[str]:
        return list(vars(self))

    def __getitem__(self, name: str) -> Any:
        if name not in self._names():
            raise KeyError(name)
        return getattr(self, name)

    def __iter__(self) -> Iterator[str]:
        return iter(self._names())

    def __len__(self) -> int:
        return len(self._names())

    def __getstate__(self) -> dict[str, Any]:
        return dict(self)

    def __repr__(self) -> str:
        width = max(map(len, self))
        shown = {name: value for name, value in self.items() if value is not None}
        return "\n".join(f"{name:>{width}}: {_brief(value)}" for name, value in shown.items())


@dataclass(eq=False, repr=False)
class Result(_Record):
    """`fun` and `jac` are what the objective returned at exactly `x`."""

    message: str
    success: bool
    status: Status
    fun: float
    x: Array
    jac: Array
    nit: int
    nfev: int
    njev: int
    nrestart: int
    backend: Backend
    history: dict[str, NDArray[Any]] | None = None
    state: State | None = None
    npairs: int | None = None  # a result pickled before this existed has None


@dataclass(eq=False, repr=False)
class IntermediateResult(_Record):
    _copy_of_x: Callable[[], Array] | None
    fun: float
    gmax: float
    nit: int
    nfev: int
    estimated: bool  # the objective was not evaluated at x; fun and gmax are predictions

    @cached_property
    def x(self) -> Array:
        """Copied when first read, so a callback that only logs scalars costs no pass."""
        assert self._copy_of_x is not None
        x, self._copy_of_x = self._copy_of_x(), None
        return x

    def _names(self) -> list[str]:
        return ["x", "fun", "gmax", "nit", "nfev", "estimated"]


def _brief(value: Any) -> str:
    if isinstance(value, Status):
        return f"{value.name} ({value.value})"
    if isinstance(value, np.ndarray):
        return " ".join(np.array2string(value, threshold=8, edgeitems=3, precision=6).split())
    if hasattr(value, "shape"):  # printing the values would read the device
        return f"array of shape {tuple(value.shape)}, {value.dtype}"
    if isinstance(value, dict):
        return ", ".join(value)
    return f"{len(value)} items" if isinstance(value, list) else str(value)
