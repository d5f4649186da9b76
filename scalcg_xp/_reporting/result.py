"""What `minimize` returns, and what callbacks receive."""

import copy
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scalcg_xp._basics.arrays import Array, library_name
from scalcg_xp._basics.status import Status
from scalcg_xp._checkpoints import State
from scalcg_xp._input import Variables
from scalcg_xp._kernels import Choice

_INTERMEDIATE = ("x", "fun", "gmax", "nit", "nfev", "estimated", "aux")


class Backend(str):
    """A sentence that says what ran, with its parts as attributes."""

    library: str
    device: str
    kernels: str

    @classmethod
    def of(cls, variables: Variables, choice: Choice) -> "Backend":
        library, device, kernels = library_name(variables.xp), variables.place, choice.name
        why = "; ".join(filter(None, (variables.why_this_library, choice.reason)))
        backend = cls(f"{library} on {device}, {kernels} kernels" + (f" ({why})" if why else ""))
        backend.library, backend.device, backend.kernels = library, device, kernels
        return backend


@dataclass(eq=False, repr=False)
class Result(dict[str, Any]):
    """A dict whose keys are attributes too, as in SciPy. It compares and hashes by identity.

    `fun`, `jac` and `aux` are what the objective returned at exactly `x`.
    """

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
    npairs: int
    precond: str
    history: dict[str, NDArray[Any]] | None
    state: State | None
    aux: Any

    __eq__, __ne__ = object.__eq__, object.__ne__
    __hash__ = object.__hash__  # type: ignore[assignment]

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(f"The result has no {name!r}.") from None

    def __setattr__(self, name: str, value: object) -> None:
        self[name] = value

    def __delattr__(self, name: str) -> None:
        del self[name]

    @property
    def __dict__(self) -> dict[str, Any]:  # type: ignore[override]
        return self

    def __dir__(self) -> list[str]:
        return [*dir(type(self)), *self]

    def __getstate__(self) -> dict[str, Any]:
        return dict(self)

    def __setstate__(self, fields: dict[str, Any]) -> None:
        self.update(fields)
        self.setdefault("aux", None)  # older pickles lack these
        self.setdefault("precond", self.state._header.metric if self.state else "identity")

    def copy(self) -> "Result":
        return copy.copy(self)

    def __repr__(self) -> str:
        return _table(self)


@dataclass(eq=False, repr=False)
class IntermediateResult(Mapping[str, Any]):
    _copy_of_x: Callable[[], Array] | None
    fun: float
    gmax: float
    nit: int
    nfev: int
    estimated: bool  # the objective was not evaluated at x; fun and gmax are predictions
    aux: Any = None  # of the latest evaluation

    @cached_property
    def x(self) -> Array:
        """Copied when first read, so a callback that only logs scalars costs no pass."""
        assert self._copy_of_x is not None
        x, self._copy_of_x = self._copy_of_x(), None
        return x

    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def __getitem__(self, name: str) -> Any:
        if name not in _INTERMEDIATE:
            raise KeyError(name)
        return getattr(self, name)

    def __iter__(self) -> Iterator[str]:
        return iter(_INTERMEDIATE)

    def __len__(self) -> int:
        return len(_INTERMEDIATE)

    def __getstate__(self) -> dict[str, Any]:
        return dict(self)

    def __repr__(self) -> str:
        return _table(self)


def _table(fields: Mapping[str, Any]) -> str:
    shown = {str(name): value for name, value in fields.items() if value is not None}
    width = max(map(len, shown), default=0)
    if "aux" in shown:  # printing it might read the device
        shown["aux"] = f"a {type(shown['aux']).__name__}"
    return "\n".join(f"{name:>{width}}: {_brief(value)}" for name, value in shown.items())


def _brief(value: Any) -> str:
    if isinstance(value, Status):
        return f"{value.name} ({value.value})"
    if isinstance(value, np.ndarray):
        return " ".join(np.array2string(value, threshold=8, edgeitems=3, precision=6).split())
    if hasattr(value, "shape"):  # printing the values would read the device
        return f"array of shape {tuple(value.shape)}, {value.dtype}"
    if isinstance(value, tuple):
        return f"{len(value)} items"
    if isinstance(value, dict):
        return ", ".join(map(str, value))
    return f"{len(value)} items" if isinstance(value, list) else str(value)
