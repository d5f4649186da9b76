"""SciPy's spellings, turned into settings."""

import warnings
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from scalcg_xp._errors import nearest, unknown_name
from scalcg_xp._settings import Settings

_DEFAULTS = {field.name: field.default for field in fields(Settings)}
_ALIASES = {"maxfun": "maxfev"}
# They tune parts of SciPy's methods that have no counterpart here.
_WITHOUT_EFFECT = (
    *("maxcor", "maxls", "iprint", "eps", "finite_diff_rel_step", "workers", "xrtol"),
    "hess_inv0",
)
OPTION_NAMES = (*_DEFAULTS, *_ALIASES, *_WITHOUT_EFFECT)


def build_settings(
    keywords: Mapping[str, Any], tol: object, options: object, extra: Mapping[str, Any]
) -> Settings:
    """Merge `minimize`'s own keywords with `tol`, `options` and SciPy's other keywords."""
    _check_scipy_keywords(extra)
    if not isinstance(options, Mapping | None):
        raise TypeError(f"options must be a dict, such as {{'gtol': 1e-8}}, not {options!r:.60}.")
    given = {name: value for name, value in keywords.items() if not _is_default(name, value)}
    for spelling, value in (options or {}).items():
        if spelling not in OPTION_NAMES:
            raise ValueError(unknown_name("option", spelling, OPTION_NAMES))
        name = _ALIASES.get(spelling, str(spelling))
        if name in _WITHOUT_EFFECT or _is_default(name, value):
            continue
        if name in given:
            raise ValueError(f"{name} is given twice, once as options[{spelling!r}]: keep one.")
        given[name] = value
    if tol is not None:
        given.setdefault("gtol", tol)
    return Settings(**given)


def _is_default(name: str, value: object) -> bool:
    default = _DEFAULTS[name]
    return value is None or (type(value) is type(default) and value == default)


def _check_scipy_keywords(extra: Mapping[str, Any]) -> None:
    for name, value in extra.items():
        if name in ("bounds", "constraints"):
            if not (value is None or (isinstance(value, (tuple, list)) and not value)):
                raise ValueError(
                    f"scalcg_xp solves unconstrained problems only, and cannot honour {name}. "
                    "Change variables (x = exp(z) keeps x positive), add a penalty, or use "
                    "SciPy's L-BFGS-B or SLSQP."
                )
        elif name in ("hess", "hessp"):
            if value is not None:
                message = f"scalcg_xp does not use Hessians, so {name} has no effect."
                warnings.warn(message, RuntimeWarning, stacklevel=4)
        elif name in OPTION_NAMES:
            raise TypeError(f"{name} is one of SciPy's options: pass options={{{name!r}: ...}}.")
        else:
            guess = nearest(name, [*_DEFAULTS, "jac", "tol", "options", "comm", "method", "args"])
            hint = f"Did you mean {guess!r}?" if guess else "See help(minimize)."
            raise TypeError(f"minimize has no keyword {name!r}. {hint}")
