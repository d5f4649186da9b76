"""A run, frozen between two iterations."""

import os
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from scalcg_xp._algorithm import DEFAULT_METHOD
from scalcg_xp._basics.arrays import Array
from scalcg_xp._basics.files import meant_file
from scalcg_xp._checkpoints import archive
from scalcg_xp._checkpoints.format import Header, check_vectors, decode, encode, from_pickle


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
        path = meant_file(path)
        if path.exists():
            State.load(path)
        with self._writing(path) as commit:
            commit()

    def _writing(self, path: Path) -> AbstractContextManager[Callable[[], None]]:
        return archive.writing(path, encode(self._header), self._vectors)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "State":
        """Read a checkpoint. It resumes on any backend."""
        stored = archive.read(Path(path))
        with archive.rejecting_damage(Path(path)):
            header, vectors = decode(*stored)
            check_vectors(header, vectors)
        return cls(header, vectors)

    def _detached(self) -> "State":
        """Holding its vectors itself, to outlive the run."""
        return State(self._header, {name: self._vectors[name] for name in self._vectors})

    def _plain(self) -> dict[str, Any]:
        """Arrays, numbers, lists and dicts alone: torch's optimizers mangle a string in a state."""
        plain = self.__getstate__()
        del plain["record"]["method"]
        return plain

    @classmethod
    def _from_plain(cls, plain: dict[str, Any]) -> "State":
        return cls(*decode(plain["record"] | {"method": DEFAULT_METHOD}, plain["vectors"]))

    def __getstate__(self) -> dict[str, Any]:
        return {"record": encode(self._header), "vectors": dict(self._vectors)}

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        self._header, self._vectors = from_pickle(attributes)
