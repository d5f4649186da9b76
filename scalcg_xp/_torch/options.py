"""The options of the torch optimizer, checked under the names that the caller knows."""

from numbers import Real
from typing import Any, NamedTuple

from scalcg_xp._input import checks


class Options(NamedTuple):
    """Those of a group."""

    max_iter: float
    max_eval: float
    tolerance_grad: float
    tolerance_change: float
    history_size: int | str
    max_step: float | None

    @classmethod
    def of(cls, groups: list[dict[str, Any]]) -> "Options":
        """All groups form one problem."""
        group, *others = groups
        for k, other in enumerate(others, start=1):
            for name in cls._fields:
                if other.get(name) != group.get(name):
                    raise ValueError(
                        f"Group {k} has {name}={other.get(name)}, but group 0 has "
                        f"{group.get(name)}. Make them equal: all groups form one problem."
                    )

        def tolerance(name: str) -> float:
            value = group[name]
            return 0.0 if isinstance(value, Real) and value < 0 else checks.number(name, value)

        # A state_dict of an earlier release has no max_step.
        pairs, max_step = group["history_size"], group.get("max_step")
        return cls(
            checks.count("max_iter", group["max_iter"]),
            checks.count("max_eval", group["max_eval"]),
            tolerance("tolerance_grad"),
            tolerance("tolerance_change"),
            "auto" if pairs is None else checks.memory("history_size (or memory)", pairs),
            None if max_step is None else checks.length("max_step", max_step),
        )
