"""One instruction's flags and types, and the C that reads and writes its operands."""

import re
from dataclasses import dataclass, field, replace

OPERAND = re.compile(r"\{[^}]*\}|\([^)]*\)|\[[^\]]*\]|[^,\s]+")
_TYPE = re.compile(r"[bsuf](8|16|32|64)$|pred$")
_SPECIAL = re.compile(r"%(n?tid|n?ctaid)\.([xyz])|%(laneid|warpid|dynamic_smem_size)")
_LANE_MASKS = {
    "%lanemask_eq": "(1u << m->laneid)",
    "%lanemask_lt": "((1u << m->laneid) - 1)",
    "%lanemask_le": "((2u << m->laneid) - 1)",
    "%lanemask_ge": "(~0u << m->laneid)",
    "%lanemask_gt": "(~1u << m->laneid)",
}

TRANSLATORS = {}  # by operation: from an instruction and its operands to C


def translates(*operations):
    def register(function):
        TRANSLATORS.update(dict.fromkeys(operations, function))
        return function

    return register


def bits_of(kind):
    return 8 if kind == "pred" else int(kind[1:])


def c_type(kind):
    return "u8" if kind == "pred" else kind.replace("b", "u")


def unsigned(kind):
    """The type that moves a float's bits as they are."""
    return kind.replace("f", "u")


def c_name(name):
    return "v_" + re.sub(r"\W", "_", name)


def parts_of(operand):
    """The registers of a vector in braces, or the one that it is."""
    return OPERAND.findall(operand.strip("{}"))


@dataclass
class Scope:
    """The names that a function has declared so far."""

    shared_offsets: dict
    # The first four are for the C variables of atomics and of reductions over a warp.
    registers: set = field(default_factory=lambda: {"old", "new", "all", "one"})
    branch_tables: dict = field(default_factory=dict)


@dataclass
class Instruction:
    """`add.rn.f32` has the operation add, the flags rn and f32, and the kind f32."""

    scope: Scope
    operation: str
    flags: list

    def __post_init__(self):
        self.kinds = [flag for flag in self.flags if _TYPE.match(flag)]
        self.kind = self.kinds[-1] if self.kinds else None

    @property
    def is_float(self):
        return bool(self.kind) and self.kind[0] == "f"

    def flag(self, *choices):
        """The first of its flags that is among these, or None."""
        return next((flag for flag in self.flags if flag in choices), None)

    def as_plain(self, operation, *flags):
        """Another operation on the same type."""
        return replace(self, operation=operation, flags=[*flags, self.kind])

    def bits(self, operand):
        """C for the bits of a register, a constant or an address."""
        if operand in self.scope.registers:
            return c_name(operand)
        if special := _SPECIAL.match(operand):
            name, axis, other = special.groups()
            return f"m->{other}" if other else f"m->{name}[{'xyz'.index(axis)}]"
        if operand[0] == "%":
            return _LANE_MASKS[operand]
        if operand == "WARP_SZ":
            return "32"
        if re.match(r"-?\d", operand):
            return f"({re.sub('^0[fdFD]', '0x', operand).rstrip('U')}ul)"
        name, _, offset = operand.partition("+")
        address = self.scope.shared_offsets.get(name, f"(u64){c_name(name)} - BIAS")
        return f"({address} + {offset or 0})"

    def read(self, operand, kind=None):
        kind = kind or self.kind
        if operand[0] == "!":
            return f"!{self.bits(operand[1:])}"
        if kind[0] != "f":
            return f"(({c_type(kind)}){self.bits(operand)})"
        return self._flushed(f"CAST({unsigned(kind)}, {kind}, {self.bits(operand)})", kind)

    def write(self, operand, value, kind=None):
        kind = kind or self.kind
        if operand == "_":
            return ""
        if kind == "pred":
            return f"{self.bits(operand)} = ({value}) & 1;"
        if kind[0] != "f":
            return f"{self.bits(operand)} = ({c_type(kind)})({value});"
        if "sat" in self.flags:
            value = f"SAT({value})"
        return (
            f"{self.bits(operand)} = CAST({kind}, {unsigned(kind)}, {self._flushed(value, kind)});"
        )

    def _flushed(self, value, kind):
        return f"FTZ({value})" if kind == "f32" and "ftz" in self.flags else value
