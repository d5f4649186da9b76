"""Instructions that move data: loads, stores, moves between registers, and atomics."""

from tests.simulator.ptx.arithmetic import elementary
from tests.simulator.ptx.instruction import (
    bits_of,
    c_name,
    c_type,
    parts_of,
    translates,
    unsigned,
)


def _pointer(ins, operand, count=1):
    """Declares `p` for an address in brackets, checks its alignment, and counts global bytes."""
    base, _, offset = operand.strip("[] ").partition("+")
    offset = f"({offset or 0}l)"
    size = count * bits_of(ins.kind) // 8
    counting = ""
    if any(flag.startswith("shared") for flag in ins.flags):
        address = f"ALIGNED(m->shared + (u32)({ins.bits(base)} + {offset}), {size})"
    elif base not in ins.scope.registers:  # a variable of the C text
        address = f"(u8 *){c_name(base)} + {offset}"
    else:
        address = f"(u8 *)({ins.bits(base)} + {offset} + BIAS)"
        if "local" not in ins.flags:
            address = f"ALIGNED({address}, {size})"
        if not ins.flag("local", "param", "const"):
            counting = f"m->moved += {size};"
    return f"{counting} {c_type(unsigned(ins.kind))} *p = (void *)({address});"


@translates("ld", "ldu")
def _load(ins, to, source):
    parts = parts_of(to)
    loads = [f"{ins.bits(part)} = p[{k}];" for k, part in enumerate(parts) if part != "_"]
    return _pointer(ins, source, len(parts)) + "".join(loads)


@translates("st")
def _store(ins, to, source):
    parts = parts_of(source)
    stores = [f"p[{k}] = {ins.bits(part)};" for k, part in enumerate(parts)]
    return _pointer(ins, to, len(parts)) + "".join(stores)


@translates("mov")
def _move(ins, to, source):
    """With braces on one side, it splits a register into parts or joins them."""
    kind = unsigned(ins.kind)
    if "{" not in to + source:
        return ins.write(to, ins.bits(source), kind)
    parts = parts_of(to if "{" in to else source)
    width = bits_of(kind) // len(parts)
    if "{" in to:
        writes = [ins.write(p, f"a >> {k * width}", f"u{width}") for k, p in enumerate(parts)]
        return f"u64 a = {ins.bits(source)};" + "".join(writes)
    shifted = [f"(u64){ins.read(p, f'u{width}')} << {k * width}" for k, p in enumerate(parts)]
    return ins.write(to, " | ".join(shifted), kind)


@translates("cvta")
def _convert_address(ins, to, source):
    """Only an address in shared memory differs from the generic one."""
    if "shared" not in ins.flags:
        return ins.write(to, ins.bits(source))
    sign = "-" if "to" in ins.flags else "+"
    return ins.write(to, f"{ins.bits(source)} {sign} ((u64)m->shared - BIAS)")


@translates("atom")
def _atomic(ins, to, address, b, c=None):
    """One thread runs at a time, so a plain update is atomic."""
    operation = ins.flag("add", "and", "or", "xor", "min", "max", "exch", "cas", "inc")
    if operation == "cas":
        update = f"v_new = v_old == {ins.read(b)} ? {ins.read(c)} : v_old;"
    elif operation == "inc":
        update = f"v_new = v_old >= {ins.read(b)} ? 0 : v_old + 1;"
    elif operation == "exch":
        update = f"v_new = {ins.bits(b)};"
    else:  # a GPU flushes subnormal numbers in a sum of float32 in global memory
        flags = ["ftz"] if "global" in ins.flags else []
        update = elementary(ins.as_plain(operation, *flags), "new", "old", b)
    declared = f"u{bits_of(ins.kind)} v_old = *p, v_new;"
    result = f"{ins.bits(to)} = v_old;" if to else ""
    return f"{_pointer(ins, address)} {declared} {update} *p = v_new; {result}"


@translates("red")
def _atomic_without_result(ins, address, b):
    return _atomic(ins, None, address, b)


@translates("membar", "fence", "prefetch")
def _nothing(ins, *operands):
    return ""
