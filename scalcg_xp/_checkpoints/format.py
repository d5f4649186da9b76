"""The names under which a run is stored, in a file or a pickle. See docs/checkpoints.md.

They are a promise. When the algorithm's state changes, map it onto these names; when that
cannot be done, raise the version and migrate the older ones in `decode`.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from scalcg_xp._algorithm import Iterate, LimitedMemory, Pair
from scalcg_xp._basics.arrays import Array
from scalcg_xp._objective import DifferenceState

VERSION = 5

_ITERATE = (
    *("f0", "gmax0", "f", "gmax", "gnorm", "nit", "nrestart", "step_length", "expected_change"),
    *("first_trial", "theta", "steepest", "slides", "anchor_f", "slide_from"),
    *("noise", "best_f", "best_gmax", "best_nit", "most_pairs", "displaced"),
    *("idle_steps", "rough_lines", "slide_error", "free_gmax", "free_gmax0"),
    *("base_f", "last_audit", "next_audit", "halved_gmax", "halved_nit"),
    *("first_nit", "earlier_gmax", "level_steps", "level_gain", "has_flat_directions"),
    *("zeros_at_x", "most_new_zeros"),
)
# The field of `Iterate` for each stored name.
_FIELDS = {name: name for name in _ITERATE} | {"rough_lines": "noisy_lines"}


@dataclass(frozen=True)
class Header:
    """The scalars of a state."""

    method: str
    shape: tuple[int, ...]
    is_complex: bool
    nfev: int
    njev: int
    iterate: Iterate
    x0_sample: list[float] | None = None  # tells the checkpoints of different runs apart
    layout: list[Any] | None = None  # of a tree
    preconditioned: bool = False  # Mg is among the vectors
    differences: DifferenceState | None = None
    scale_sample: list[float] | None = None  # of `x_scale`; empty without one, None if unknown
    metric: str = "identity"
    metric_scalars: dict[str, Any] = field(default_factory=dict)
    metric_shapes: dict[str, list[int]] = field(default_factory=dict)  # of its arrays

    def vector_names(self) -> list[str]:
        it = self.iterate
        return [
            *("x", "g", "d"),
            *["anchor"] * it.estimated,
            *["base"] * (it.base_f is not None),
            *["mg"] * self.preconditioned,
            *self.metric_shapes,
            *(f"{side}{slot}" for slot in range(it.pairs) for side in "sy"),
        ]


def encode(header: Header) -> dict[str, Any]:
    """The header as plain data."""
    it, pair, memory = header.iterate, header.iterate.pair, header.iterate.memory
    record = {
        "version": VERSION,
        "method": header.method,
        "shape": list(header.shape),
        "is_complex": header.is_complex,
        "nfev": header.nfev,
        "njev": header.njev,
        "x0_sample": header.x0_sample,
        "scale_sample": header.scale_sample,
        "layout": header.layout,
        "preconditioned": header.preconditioned,
        # The name is a key, since torch's optimizers mangle any other string in a state.
        "metric": {header.metric: header.metric_scalars},
        "metric_shapes": header.metric_shapes,
        "differences": header.differences and header.differences._asdict(),
        "memory": {
            "order": list(memory.order),
            "weights": memory.weights,
            "inverse": memory.inverse,
            "yy": memory.yy,
        },
        "iterate": {name: getattr(it, own) for name, own in _FIELDS.items()}
        | {"pair": pair and [pair.step, pair.theta, pair.pp, pair.pq, pair.qq]},
    }
    return {name: _plain(value) for name, value in record.items()}


def _plain(value: Any) -> Any:
    """A copy in Python's own types. torch loads no NumPy number by default."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return [_plain(item) for item in value]
    return value.tolist() if isinstance(value, (np.generic, np.ndarray)) else value


def decode(
    record: Mapping[str, Any], vectors: Mapping[str, Array]
) -> tuple[Header, dict[str, Array]]:
    """The header and vectors of today, from those of any version so far."""
    if record["version"] == 1:
        record, vectors = _from_version_1(record, vectors)
    if record["version"] <= 2:
        record = _from_version_2(record)
    if record["version"] <= 3:
        record = _from_version_3(record)
    if record["version"] <= 4:
        record = _from_version_4(record)
    stored, ((metric, scalars),) = record["iterate"], record["metric"].items()
    pair = stored["pair"] and Pair(*stored["pair"])
    header = Header(
        method=record["method"],
        shape=tuple(record["shape"]),
        is_complex=record["is_complex"],
        nfev=record["nfev"],
        njev=record["njev"],
        iterate=Iterate(
            pair=pair,
            memory=_memory(record["memory"]),
            **{own: stored[name] for name, own in _FIELDS.items()},
        ),
        x0_sample=record["x0_sample"],
        scale_sample=record["scale_sample"],
        layout=record["layout"],
        preconditioned=record["preconditioned"],
        differences=record["differences"] and DifferenceState(**record["differences"]),
        metric=metric,
        metric_scalars=dict(scalars),
        metric_shapes=dict(record["metric_shapes"]),
    )
    return header, {name: vectors[name] for name in header.vector_names()}


def _memory(stored: Mapping[str, Any]) -> LimitedMemory:
    order, count = list(stored["order"]), len(stored["order"])
    if sorted(order) != list(range(count)):
        raise ValueError("its pairs are not numbered from 0")
    shapes = {"weights": (count,), "inverse": (count, count), "yy": (count, count)}
    return LimitedMemory(
        order, **{k: np.array(stored[k], float).reshape(shapes[k]) for k in shapes}
    )


def _from_version_1(
    record: Mapping[str, Any], vectors: Mapping[str, Array]
) -> tuple[dict[str, Any], dict[str, Array]]:
    """It had one pair at most, p and q, and no metric."""
    stored = record["iterate"]
    added: dict[str, Any] = {
        "iterate": stored
        | {
            "most_pairs": int(bool(stored["pair"])),
            "displaced": False,
            "idle_steps": 0,
            "rough_lines": 0,
            "slide_error": 0.0,
        },
        "memory": {"order": [], "weights": [], "inverse": [], "yy": []},
        "layout": None,
        "preconditioned": False,
        "differences": None,
    }
    renamed = {{"p": "s0", "q": "y0"}.get(name, name): vectors[name] for name in vectors}
    return {**record, **added}, renamed


def _from_version_2(record: Mapping[str, Any]) -> dict[str, Any]:
    """It had three metrics, whose scalars were among the iterate's."""
    stored, n = record["iterate"], _size(record["shape"], record["is_complex"])
    metric: dict[str, Any] = {"caller" if record["preconditioned"] else "identity": {}}
    shapes = {}
    if (updates := stored.get("dense_updates")) is not None:
        metric, shapes = {"full": {"updates": updates}}, {"inverse_hessian": [n, n]}
    elif (age := stored.get("diagonal_age")) is not None:
        metric, shapes = {"diagonal": {"age": age}}, {"diagonal": [n], "shadow": [n]}
    # Its first files lack these. Without bounds or x_scale they are the same.
    stored = {"free_gmax": stored["gmax"], "free_gmax0": stored["gmax0"]} | stored
    added = {"metric": metric, "metric_shapes": shapes, "scale_sample": None}
    return {**record, "iterate": stored, **added}


def _from_version_3(record: Mapping[str, Any]) -> dict[str, Any]:
    """It had no base, a search for each kind of structure, and lists where there are now names."""
    added = {"base_f": None, "last_audit": 0, "next_audit": 0, "earlier_gmax": 0.0}
    added |= {"halved_gmax": math.inf, "halved_nit": 0, "first_nit": 0}
    ((name, old),) = record["metric"].items()
    new = {key: old[key] for key in old if key not in ("invariants", "searches", "scales")}
    if "invariants" in old:
        names = ["age", "first_squares", "has_zeros", "anywhere", "found", "has_old_pairs"]
        new["constraints"] = dict(zip(names, [*old["invariants"], False], strict=True))
    if "factors" in old:
        names = ["kind", "leaf", "is_single", "scalars", "scale"]
        rows = zip(old["factors"], old["scales"], strict=True)
        new["factors"] = [dict(zip(names, [*row, scale], strict=True)) for row, scale in rows]
    searches, window, tried = old.get("searches", {}), None, []
    if "grid" in searches and name != "kronecker":
        steps, fit, window = searches["grid"]
        searches, tried = {"kronecker": [steps, fit, fit]}, [1]
        names = ["is_wide", "count", "unit", "rows"]
        rows = record["metric_shapes"].get("window_s", [2])[0]
        window = window and dict(zip(names, [*window, rows], strict=True))
    if "kronecker" in searches:
        schedule = dict(
            zip(["steps", "next_review", "next_fit"], searches["kronecker"], strict=True)
        )
        new["search"] = {"schedule": schedule, "window": window}
        new["search"] |= {"taken": old.get("kind"), "tried": tried}
    return {**record, "iterate": record["iterate"] | added, "metric": {name: new}}


def _from_version_4(record: Mapping[str, Any]) -> dict[str, Any]:
    """It counted neither level steps nor zeros, and had no test for flat directions."""
    added: dict[str, Any] = {"level_steps": 0, "level_gain": 0.0, "has_flat_directions": False}
    added |= {"zeros_at_x": None, "most_new_zeros": 0}
    return {**record, "iterate": record["iterate"] | added}


def _size(shape: Sequence[int], is_complex: bool) -> int:
    return math.prod(shape) * (2 if is_complex else 1)


def check_vectors(header: Header, vectors: Mapping[str, Array]) -> None:
    n = _size(header.shape, header.is_complex)
    shapes = {name: [n] for name in vectors} | header.metric_shapes
    if any(list(v.shape) != shapes[name] or v.dtype.kind != "f" for name, v in vectors.items()):
        raise ValueError(f"its vectors are not all {n} real numbers")


def from_pickle(attributes: dict[str, Any]) -> tuple[Header, dict[str, Array]]:
    if "_header" in attributes:  # version 1 pickled its objects, whose fields had the file's names
        old = attributes["_header"]
        record = vars(old) | {"version": 1, "iterate": vars(old.iterate)}
        return decode(record, attributes["_vectors"])
    return decode(attributes["record"], attributes["vectors"])
