"""The names under which a run is stored, in a file or a pickle. See docs/checkpoints.md.

They are a promise. When the algorithm's state changes, map it onto these names; when that
cannot be done, raise the version and migrate the older ones in `decode`.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from scalcg_xp._algorithm import Iterate, Pair
from scalcg_xp._arrays import Array

VERSION = 1

_ITERATE = (
    *("f0", "gmax0", "f", "gmax", "gnorm", "nit", "nrestart", "step_length", "expected_change"),
    *("first_trial", "theta", "steepest", "slides", "anchor_f", "slide_from"),
    *("noise", "best_f", "best_gmax", "best_nit"),
)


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

    def vector_names(self) -> list[str]:
        pair = ["p", "q"] if self.iterate.pair else []
        return ["x", "g", "d", *pair, *(["anchor"] if self.iterate.estimated else [])]


def encode(header: Header) -> dict[str, Any]:
    """The header as plain data."""
    it, pair = header.iterate, header.iterate.pair
    return {
        "version": VERSION,
        "method": header.method,
        "shape": list(header.shape),
        "is_complex": header.is_complex,
        "nfev": header.nfev,
        "njev": header.njev,
        "x0_sample": header.x0_sample,
        "iterate": {name: getattr(it, name) for name in _ITERATE}
        | {"pair": pair and [pair.step, pair.theta, pair.pp, pair.pq, pair.qq]},
    }


def decode(
    record: Mapping[str, Any], vectors: Mapping[str, Array]
) -> tuple[Header, dict[str, Array]]:
    """The header and vectors of today, from those of any version so far."""
    stored = record["iterate"]
    pair = stored["pair"] and Pair(*stored["pair"])
    header = Header(
        method=record["method"],
        shape=tuple(record["shape"]),
        is_complex=record["is_complex"],
        nfev=record["nfev"],
        njev=record["njev"],
        iterate=Iterate(pair=pair, **{name: stored[name] for name in _ITERATE}),
        x0_sample=record["x0_sample"],
    )
    return header, {name: vectors[name] for name in header.vector_names()}


def check_vectors(header: Header, vectors: Mapping[str, Array]) -> None:
    n = math.prod(header.shape) * (2 if header.is_complex else 1)
    if any(v.shape != (n,) or v.dtype.kind != "f" for v in vectors.values()):
        raise ValueError(f"its vectors are not all {n} real numbers")


def from_pickle(attributes: dict[str, Any]) -> tuple[Header, dict[str, Array]]:
    if "_header" in attributes:  # version 1 pickled its objects, whose fields had the file's names
        old = attributes["_header"]
        record = vars(old) | {"version": 1, "iterate": vars(old.iterate)}
        return decode(record, attributes["_vectors"])
    return decode(attributes["record"], attributes["vectors"])
