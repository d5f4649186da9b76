"""The checkpoint file: a NumPy .npz archive with a JSON header. See docs/checkpoints.md."""

import json
import os
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from scalcg_xp._basics.arrays import Array, to_host
from scalcg_xp._checkpoints.format import VERSION

_FORMAT = "scalcg_xp checkpoint"


def write(path: Path, header: Mapping[str, Any], vectors: Mapping[str, Array]) -> None:
    """Write beside `path`. The file takes effect with `commit`."""
    text = json.dumps({"format": _FORMAT, **header})
    members = chain([("header", np.frombuffer(text.encode(), dtype=np.uint8))], vectors.items())
    try:
        with _partial(path).open("wb") as file:
            # Unlike np.savez, this keeps just one downloaded vector on the host at a time.
            with zipfile.ZipFile(file, "w") as archive:
                for name, array in members:
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.save(member, to_host(array), allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        if _partial(path).is_file():
            _partial(path).unlink()
        raise type(error)(
            f"Cannot write the checkpoint {path} ({error.strerror or error}). Choose a folder "
            "that exists, is writable and has room."
        ) from error


def commit(path: Path) -> None:
    _partial(path).replace(path)


def _partial(path: Path) -> Path:
    return path.with_name(path.name + ".partial")


def read(path: Path) -> tuple[dict[str, Any], dict[str, Array]]:
    if not path.is_file():
        raise FileNotFoundError(
            f"There is no checkpoint file {path}. Check the path. To resume only when the file "
            "exists, pass it as checkpoint= and leave state= out."
        )
    with rejecting_damage(path), path.open("rb") as file:
        if not zipfile.is_zipfile(file):
            raise ValueError("it is not a complete .npz archive")
        file.seek(0)
        with np.load(file, allow_pickle=False) as archive:
            header = json.loads(archive["header"].tobytes())
            if header["format"] != _FORMAT:
                raise ValueError("its header names another format")
            if header["version"] <= VERSION:
                return header, {name: archive[name] for name in archive if name != "header"}
    raise ValueError(
        f"The checkpoint {path} has format version {header['version']}, newer than this "
        f"release reads ({VERSION}). Upgrade scalcg_xp. The file was left as it is."
    )


@contextmanager
def rejecting_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except PermissionError:
        raise
    except (
        ValueError,
        KeyError,
        TypeError,
        EOFError,
        OSError,
        RuntimeError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise ValueError(
            f"{path} is truncated, damaged or not a scalcg_xp checkpoint ({error}). The file "
            "was left as it is: restore it, delete it or choose another path."
        ) from error
