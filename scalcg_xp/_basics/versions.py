"""The oldest libraries that are known to work. CI runs a short suite on exactly these."""

import re
import sys
import warnings
from functools import cache

OLDEST = {"numpy": "2.0.2", "numba": "0.60.0", "cupy": "14.0.1", "torch": "2.8.0", "jax": "0.7.2"}


def _numbers(version: str) -> tuple[int, ...]:
    """Its first two, since a patch changes no interface."""
    return tuple(map(int, re.findall(r"\d+", version)[:2]))


def too_old(library: str) -> str | None:
    """What to say of an imported library that is older than that."""
    found = getattr(sys.modules.get(library), "__version__", None)
    if not (found and library in OLDEST and _numbers(found) < _numbers(OLDEST[library])):
        return None
    package = next(iter(cupy_packages()), library) if library == "cupy" else library
    least = OLDEST[library]
    return f'{library} {found} is older than {least}; run pip install -U "{package}>={least}"'


@cache
def check_version(library: str) -> None:
    """An older CuPy cannot work. The others may, so they only get one warning."""
    if (fault := too_old(library)) and library == "cupy":
        raise RuntimeError(f"Cannot run on CuPy: {fault}.")
    if fault:
        warnings.warn(f"scalcg_xp is not tested here: {fault}.", RuntimeWarning, stacklevel=2)


def cupy_packages() -> list[str]:
    """Those installed. Each puts its files in the same folder, so two break each other."""
    import importlib.metadata  # slow to import, and needed only for an error

    names = (str(each.metadata["Name"]) for each in importlib.metadata.distributions())
    return sorted({name for name in names if re.fullmatch(r"cupy([-_](cuda|rocm).*)?", name)})
