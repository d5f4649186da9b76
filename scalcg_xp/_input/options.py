"""Completing the settings: SciPy's spellings merged in, and every value checked."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import fields
from numbers import Real

from scalcg_xp._basics.errors import nearest, unknown_name
from scalcg_xp._input.settings import Settings

_DEFAULTS = {f.name: f.default for f in fields(Settings) if f.metadata.get("option", True)}
_CHECKS = {f.name: f.metadata["check"] for f in fields(Settings) if "check" in f.metadata}
_ALIASES = {"maxfun": "maxfev", "maxcor": "memory"}
# They tune parts of SciPy's methods that have no counterpart here.
_WITHOUT_EFFECT = ("maxls", "iprint", "workers", "xrtol", "hess_inv0")
_COUNTS = ("maxiter", "maxfev", "memory")
OPTION_NAMES = (*_DEFAULTS, *_ALIASES, *_WITHOUT_EFFECT)


def complete(settings: Settings, unknown_keywords: list[str]) -> None:
    for name in unknown_keywords:
        _refuse_keyword(name)
    _check_unused(settings)
    for name, default in _DEFAULTS.items():
        if getattr(settings, name) is None:
            setattr(settings, name, default)
    _merge_options(settings)
    if settings.gtol is None:
        settings.gtol = settings.tol
    for name, check in _CHECKS.items():
        if (value := getattr(settings, name)) is not None:
            setattr(settings, name, check(name, value))


def _merge_options(settings: Settings) -> None:
    options = settings.options
    if not isinstance(options, Mapping | None):
        raise TypeError(f"options must be a dict, such as {{'gtol': 1e-8}}, not {options!r:.60}.")
    for spelling, value in (options or {}).items():
        if spelling not in OPTION_NAMES:
            raise ValueError(unknown_name("option", spelling, OPTION_NAMES))
        name = _ALIASES.get(spelling, str(spelling))
        if name in _WITHOUT_EFFECT or _is_default(name, value):
            continue
        if not _is_default(name, getattr(settings, name)):
            raise ValueError(f"{name} is given twice, once as options[{spelling!r}]: keep one.")
        # SciPy compares its limits with counts, so it takes any number.
        if name in _COUNTS and isinstance(value, Real) and 0 < float(value) < math.inf:
            value = math.floor(value)
        setattr(settings, name, value)


def _is_default(name: str, value: object) -> bool:
    default = _DEFAULTS[name]
    return value is None or (type(value) is type(default) and value == default)


def _check_unused(settings: Settings) -> None:
    constraints = settings.constraints
    if not (
        constraints is None or (isinstance(constraints, (tuple, list, dict)) and not constraints)
    ):
        raise ValueError(
            "scalcg_xp takes bounds, but cannot honour other constraints. Change variables, add "
            "a penalty, or use SciPy's SLSQP or trust-constr."
        )
    for name in ("hess", "hessp"):
        if getattr(settings, name) is not None:
            message = f"scalcg_xp does not use Hessians, so {name} has no effect."
            warnings.warn(message, RuntimeWarning, stacklevel=6)


def _refuse_keyword(name: str) -> None:
    if name in OPTION_NAMES:
        raise TypeError(f"{name} is one of SciPy's options: pass options={{{name!r}: ...}}.")
    guess = nearest(name, [f.name for f in fields(Settings) if f.init])
    hint = f"Did you mean {guess!r}?" if guess else "See help(minimize)."
    raise TypeError(f"minimize has no keyword {name!r}. {hint}")
