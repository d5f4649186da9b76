"""The checkpoint file: a NumPy .npz archive with a JSON header. See docs/checkpoints.md."""

import json
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from scalcg_xp._basics import files
from scalcg_xp._basics.arrays import Array, to_host
from scalcg_xp._checkpoints.format import VERSION

_FORMAT = "scalcg_xp checkpoint"


@contextmanager
def writing(
    path: Path, header: Mapping[str, Any], vectors: Mapping[str, Array]
) -> Iterator[Callable[[], None]]:
    """As `files.prepared`: the new checkpoint takes effect when the block calls what it gets."""
    text = json.dumps({"format": _FORMAT, **header})
    members = chain([("header", np.frombuffer(text.encode(), dtype=np.uint8))], vectors.items())

    def write(file: BinaryIO) -> None:
        # Unlike np.savez, this keeps just one downloaded vector on the host at a time.
        with zipfile.ZipFile(file, "w") as archive:
            for name, array in members:
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.save(member, to_host(array), allow_pickle=False)

    with ExitStack() as stack:
        try:
            commit = stack.enter_context(files.prepared(path, write))
        except OSError as error:
            raise type(error)(
                f"Cannot write the checkpoint {path} ({error.strerror or error}). Choose a folder "
                "that exists, is writable and has room."
            ) from error
        yield commit


def read(path: Path) -> tuple[dict[str, Any], dict[str, Array]]:
    if not path.is_file():
        raise FileNotFoundError(
            f"There is no checkpoint file {path}. Check the path. To resume only when the file "
            "exists, pass it as checkpoint= and leave state= out."
        )
    with rejecting_damage(path), path.open("rb") as file:
        if not zipfile.is_zipfile(file):
            raise ValueError("it is not a complete .npz archive")
        # NumPy would act on a member's own header before the checksum of that member is read.
        with zipfile.ZipFile(file) as members:
            if (name := members.testzip()) is not None:
                raise ValueError(f"its member {name} fails its checksum")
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
    except (PermissionError, MemoryError):
        raise
    except Exception as error:  # zipfile, its decompressors and NumPy each have their own kinds
        raise ValueError(
            f"{path} is truncated, damaged or not a scalcg_xp checkpoint ({error}). The file "
            "was left as it is: restore it, delete it or choose another path."
        ) from error
