"""A run, frozen between two iterations."""

import math
import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

from scalcg_xp import _checkpoint_format as checkpoint_format
from scalcg_xp._algorithm.iterate import Iterate
from scalcg_xp._algorithm.span import Pair
from scalcg_xp._arrays import Array


@dataclass(frozen=True)
class Header:
    """The scalars of a state. The field names are part of the checkpoint format."""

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


class State:
    """All that `minimize(..., state=)` needs to carry on exactly where a run stopped.

    It comes from `res.state` or `State.load`, and resuming leaves it unchanged.
    """

    def __init__(self, header: Header, vectors: Mapping[str, Array]) -> None:
        self._header = header
        self._vectors = vectors

    @property
    def nit(self) -> int:
        return self._header.iterate.nit

    @property
    def nfev(self) -> int:
        return self._header.nfev

    def __repr__(self) -> str:
        header = self._header
        return f"State({header.method}, shape={header.shape}, nit={self.nit}, nfev={self.nfev})"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint, atomically. Only another checkpoint is ever overwritten."""
        path = Path(path)
        if path.exists():
            State.load(path)
        self._write(path)
        checkpoint_format.commit(path)

    def _write(self, path: Path) -> None:
        checkpoint_format.write(path, asdict(self._header), self._vectors)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "State":
        """Read a checkpoint. It resumes on any backend."""
        record, vectors = checkpoint_format.read(Path(path))
        with checkpoint_format.rejecting_damage(Path(path)):
            header = _parse_header(record)
            n = math.prod(header.shape) * (2 if header.is_complex else 1)
            vectors = {name: vectors[name] for name in header.vector_names()}
            if any(v.shape != (n,) or v.dtype.kind != "f" for v in vectors.values()):
                raise ValueError(f"its vectors are not all {n} real numbers")
        return cls(header, vectors)


def _parse_header(record: dict[str, Any]) -> Header:
    scalars = {field.name: record["iterate"][field.name] for field in fields(Iterate)}
    scalars["pair"] = scalars["pair"] and Pair(*scalars["pair"])
    values = {field.name: record[field.name] for field in fields(Header)}
    values.update(shape=tuple(record["shape"]), iterate=Iterate(**scalars))
    return Header(**values)
