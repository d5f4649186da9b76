"""A whole kernel as C: `bind` takes its arguments, and `kernel` runs one thread."""

import re

from tests.simulator.ptx import arithmetic, control, moving  # noqa: F401 (they register)
from tests.simulator.ptx.instruction import (
    OPERAND,
    TRANSLATORS,
    Instruction,
    Scope,
    bits_of,
    c_name,
)
from tests.simulator.ptx.parsing import variables_in

_STATEMENT = re.compile(r"\s*(\{|\}|[\w$]+:|[^;]+;)")
_REGISTERS = re.compile(r"\.reg\s*\.(\w+)\s+(.*);", re.S)
_INSTRUCTION = re.compile(r"(?:@(\S+)\s+)?([\w.:]+)(.*);", re.S)


def translated(kernel):
    own = [variable for variable in kernel.variables if variable.space != "shared"]
    lines = [f"static {_declaration(variable)}" for variable in own + kernel.parameters]
    lines.append("void bind(void **given) {")
    for k, parameter in enumerate(kernel.parameters):
        lines.append(f"__builtin_memcpy({c_name(parameter.name)}, given[{k}], {parameter.size});")
    lines.append("}")
    heads = ["void kernel(Machine *m)", *map(_head, kernel.functions[1:])]
    lines += [f"{head};" for head in heads]
    for head, function in zip(heads, kernel.functions, strict=True):
        body = _body(function["body"], Scope(kernel.shared_offsets))
        lines += [head, "{ u8 carry = 0;", *body, "}"]
    return "\n".join(lines)


def _declaration(variable):
    length = variable.size * 8 // variable.bits
    text = f"u{variable.bits} {c_name(variable.name)}[{length}] __attribute__((aligned(16)))"
    values = re.sub(r"\b0[fdFD]", "0x", variable.values)
    return f"{text} = {{{values}}};" if values else f"{text};"


def _head(function):
    """A called function gets the addresses of its results and of its parameters."""
    passed = variables_in(function["results"]) + variables_in(function["parameters"])
    pointers = "".join(f", void *{c_name(variable.name)}" for variable in passed)
    return f"static void {c_name(function['name'])}(Machine *m{pointers})"


def _body(text, scope):
    label = None
    for statement in _STATEMENT.findall(text):
        if statement in ("{", "}"):
            yield statement
        elif statement.endswith(":"):
            label = statement[:-1]
            yield f"{c_name(label)}:;"
        elif declared := _REGISTERS.match(statement):
            yield _registers(scope, *declared.groups())
        elif statement.startswith(".branchtargets"):
            scope.branch_tables[label] = re.findall(r"[\w$]+", statement)[1:]
        elif statement.startswith("."):
            yield from (_declaration(v) for v in variables_in(statement) if v.space != "shared")
        else:
            yield _instruction(scope, statement)


def _registers(scope, kind, listed):
    """`%r<3>` declares %r0, %r1 and %r2."""
    names = []
    for name, count in re.findall(r"([%\w$]+)(?:<(\d+)>)?", listed):
        names += [f"{name}{k}" for k in range(int(count))] if count else [name]
    scope.registers.update(names)
    bits = 32 if kind.endswith("x2") else bits_of(kind.replace("bf", "f"))
    return f"u{bits} {', '.join(map(c_name, names))};"


def _instruction(scope, text):
    guard, name, operands = _INSTRUCTION.match(text).groups()
    operation, *flags = name.split(".")
    instruction = Instruction(scope, operation, flags)
    translate = TRANSLATORS.get(operation, arithmetic.elementary)
    try:
        code = f"{{ {translate(instruction, *OPERAND.findall(operands))} }}"
    except (KeyError, TypeError, ValueError) as error:
        raise NotImplementedError(f"PTX that is not translated: {text}") from error
    return f"if ({instruction.read(guard, 'pred')}) {code}" if guard else code
