"""Giving a function the signature of a dataclass, for people and for type checkers."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

_P = ParamSpec("_P")
_T = TypeVar("_T")
_R = TypeVar("_R")


def with_signature_of(
    declaration: Callable[_P, _T],
) -> Callable[[Callable[[_T, list[str]], _R]], Callable[_P, _R]]:
    """The function gets the arguments as one object, and the names of any unknown keywords.

    It reports those itself, since under MPI every rank must hear of a mistake.
    """
    signature = inspect.signature(declaration)

    def decorate(function: Callable[[_T, list[str]], _R]) -> Callable[_P, _R]:
        @functools.wraps(function, assigned=("__module__", "__name__", "__qualname__", "__doc__"))
        def entry(*args: _P.args, **keywords: _P.kwargs) -> _R:
            unknown = [name for name in keywords if name not in signature.parameters]
            for name in unknown:
                del keywords[name]
            try:
                arguments = declaration(*args, **keywords)
            except TypeError as error:
                name = function.__name__
                raise TypeError(f"{name}(){str(error).partition('()')[2]}") from None
            return function(arguments, unknown)

        returns: Any = inspect.signature(function).return_annotation
        vars(entry)["__signature__"] = signature.replace(return_annotation=returns)
        return entry

    return decorate
