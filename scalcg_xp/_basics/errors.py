"""Wording shared by the errors that reject a caller's input."""

import difflib
import importlib
import importlib.util
import sys
from collections.abc import Iterable
from typing import Any


def nearest(name: object, known: Iterable[str]) -> str | None:
    """The known name that `name` most likely misspells."""
    matches = difflib.get_close_matches(str(name).lower(), list(known), n=1)
    return matches[0] if matches else None


def unknown_name(kind: str, name: object, known: Iterable[str]) -> str:
    choices = list(known)
    guess = nearest(name, choices)
    hint = f" Did you mean {guess!r}?" if guess else ""
    return f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(choices)}."


def first_line(error: Exception) -> str:
    lines = (line.strip() for line in str(error).splitlines() if line.strip("= "))
    return next(lines, type(error).__name__)


def install_hint(extra: str) -> str:
    return f'install the `{extra}` extra (in the project\'s folder: pip install ".[{extra}]")'


def is_installed(package: str) -> bool:
    """Without importing it."""
    return bool(sys.modules.get(package) or importlib.util.find_spec(package))


def import_extra(module: str, extra: str, purpose: str) -> Any:
    """Import an optional dependency, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.partition('.')[0]} ({error}): {install_hint(extra)}."
        ) from error
