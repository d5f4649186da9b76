"""Instructions that compute: on floats, on integers and bits, conversions and comparisons."""

from tests.simulator.ptx.instruction import bits_of, translates, unsigned

_SIGNS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "and": "&", "or": "|", "xor": "^"}
_ORDERS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_ORDERS |= {"lo": "<", "ls": "<=", "hi": ">", "hs": ">="}  # of unsigned numbers
_C_FUNCTIONS = {"ex2": "exp2", "lg2": "log2", "abs": "fabs", "mad": "fma"}
_C_FUNCTIONS |= {name: name for name in ("fma", "sqrt", "sin", "cos", "tanh")}
_TO_WHOLE = {"rni": "rint", "rzi": "trunc", "rmi": "floor", "rpi": "ceil"}
_DIRECTED = "rz", "rm", "rp"  # the roundings other than to the nearest


def elementary(ins, to, *sources):
    """Any operation that has no translator of its own."""
    if ins.is_float:
        return ins.write(to, _float_value(ins, [ins.read(source) for source in sources]))
    return _INTEGER.get(ins.operation, _plain_integer)(ins, to, *sources)


# Floats


def _float_value(ins, values):
    operation, kind = ins.operation, ins.kind
    suffix = "" if kind == "f64" else "f"
    if operation == "rcp":
        operation, values = "div", ["1", *values]
    if mode := ins.flag(*_DIRECTED):
        sign = (_SIGNS | {"fma": "f", "mad": "f", "sqrt": "r"})[operation]
        three = ", ".join([*values, "0", "0"][:3])
        return f"({kind})m->rounded('{mode[1]}', '{sign}', {len(suffix)}, {three})"
    if operation in _SIGNS:
        return f" {_SIGNS[operation]} ".join(values)
    if operation in ("min", "max"):
        return _extreme(ins, *values)
    if operation in _C_FUNCTIONS:
        return f"__builtin_{_C_FUNCTIONS[operation]}{suffix}({', '.join(values)})"
    return {
        "neg": f"-{values[0]}",
        "rsqrt": f"({kind})(1 / __builtin_sqrt({values[0]}))",
        "copysign": f"__builtin_copysign{suffix}({values[-1]}, {values[0]})",
    }[operation]


def _extreme(ins, a, b):
    """It drops a NaN unless its flag says otherwise, and takes -0 to be less than 0."""
    on_nan = "a + b" if "NaN" in ins.flags else "a != a ? b : a"
    if ins.operation == "min":
        takes_a = "a < b || (a == b && __builtin_signbit(a))"
    else:
        takes_a = "a > b || (a == b && !__builtin_signbit(a))"
    return (
        f"({{ {ins.kind} a = {a}, b = {b}; a != a || b != b ? ({on_nan}) : {takes_a} ? a : b; }})"
    )


# Integers and bits


def _plain_integer(ins, to, *sources):
    a, b, c, *_ = [*map(ins.read, sources), None, None]
    if ins.operation in _SIGNS:
        return ins.write(to, f"{a} {_SIGNS[ins.operation]} {b}")
    values = {
        "not": f"~{a}",
        "cnot": f"!{a}",
        "neg": f"-{a}",
        "abs": f"{a} < 0 ? -{a} : {a}",
        "min": f"{a} < {b} ? {a} : {b}",
        "max": f"{a} > {b} ? {a} : {b}",
        "brev": f"reversed({a}, {bits_of(ins.kind)})",
        "prmt": f"permute({a}, {b}, {c})",
    }
    return ins.write(to, values[ins.operation])


def _sum(ins, to, a, b):
    return _added(ins, to, ins.read(a), ins.read(b), ins.kind)


def _added(ins, to, a, b, kind):
    """addc, subc and madc take the carry in, and the flag cc gives it out."""
    sign = "-" if ins.operation.startswith("sub") else "+"
    takes_carry, gives_carry = ins.operation.endswith("c"), "cc" in ins.flags
    if not (takes_carry or gives_carry):
        return ins.write(to, f"{a} {sign} {b}", kind)
    bits = bits_of(kind)
    carry = "carry" if takes_carry else 0
    code = f"u128 t = (u128)(u{bits}){a} {sign} (u{bits}){b} {sign} {carry};"
    if gives_carry:
        code += f"carry = t >> {bits} & 1;"
    return code + ins.write(to, "t")


def _product(ins, to, a, b, addend=None):
    """Its low half, its high half, or with the flag wide all of it."""
    bits = bits_of(ins.kind)
    wide = f"{ins.kind[0]}{2 * bits}"
    value = f"(({wide if ins.flag('hi', 'wide') else 'u64'}){ins.read(a)} * {ins.read(b)})"
    if "hi" in ins.flags:
        value = f"({value} >> {bits})"
    kind = wide if "wide" in ins.flags else ins.kind
    if addend is None:
        return ins.write(to, value, kind)
    return _added(ins, to, value, ins.read(addend, kind), kind)


def _quotient(ins, to, a, b):
    """The CPU would trap on a zero, and on the least number over -1. A GPU does not."""
    a, b = ins.read(a), ins.read(b)
    sign, over_minus_one = ("/", f"-(u64){a}") if ins.operation == "div" else ("%", 0)
    value = f"{a} {sign} {b}"
    if ins.kind[0] == "s":
        value = f"{b} == -1 ? {over_minus_one} : {value}"
    return ins.write(to, f"!{b} ? -1 : {value}")


def _shift(ins, to, a, count):
    """Unlike in C, the count may exceed the width."""
    a, count, bits = ins.read(a), ins.read(count, "u32"), bits_of(ins.kind)
    if ins.operation == "shl":
        return ins.write(to, f"{count} < {bits} ? {a} << {count} : 0")
    fill = f"{a} >> {bits - 1}" if ins.kind[0] == "s" else 0
    return ins.write(to, f"{count} < {bits} ? {a} >> {count} : {fill}")


def _funnel_shift(ins, to, *sources):
    low, high, count = map(ins.read, sources)
    count = f"({count} & 31)" if "wrap" in ins.flags else f"({count} > 32 ? 32 : {count})"
    shift = f"<< {count} >> 32" if "l" in ins.flags else f">> {count}"
    return ins.write(to, f"((u64){high} << 32 | {low}) {shift}")


def _count_bits(ins, to, a):
    return ins.write(to, f"__builtin_popcountl({ins.read(a)})", "u32")


def _highest_bit(ins, to, a):
    """Its place, or for clz and with the flag shiftamt its distance from the top."""
    a, bits = ins.read(a), bits_of(ins.kind)
    magnitude = f"({a} < 0 ? ~{a} : {a})"
    place = f"63 - __builtin_clzl({magnitude})"
    if ins.operation == "clz" or "shiftamt" in ins.flags:
        place = f"{bits - 1} - ({place})"
    return ins.write(to, f"{magnitude} ? {place} : {bits if ins.operation == 'clz' else -1}", "u32")


def _extract_field(ins, to, a, start, length):
    start, length = (f"({ins.read(operand, 'u32')} & 255)" for operand in (start, length))
    code = f"u64 t = {ins.read(a)} >> {start} & low_bits({length});"
    if ins.kind[0] == "s":
        code += f"if ({length} && t >> ({length} - 1) & 1) t |= ~low_bits({length});"
    return code + ins.write(to, "t")


def _insert_field(ins, to, field, into, start, length):
    start, length = ins.read(start, "u32"), ins.read(length, "u32")
    code = f"u64 t = low_bits({length} & 255) << {start};"
    return code + ins.write(to, f"{ins.read(into)} & ~t | (u64){ins.read(field)} << {start} & t")


def _truth_table(ins, to, a, b, c, table):
    """Bit 4a + 2b + c of the table is the result for those three bits."""
    inputs = {4: ins.read(a), 2: ins.read(b), 1: ins.read(c)}
    terms = [
        " & ".join(value if row & weight else f"~{value}" for weight, value in inputs.items())
        for row in range(8)
        if int(table, 0) >> row & 1
    ]
    return ins.write(to, " | ".join(terms) or "0")


_INTEGER = {
    **dict.fromkeys(("add", "sub", "addc", "subc"), _sum),
    **dict.fromkeys(("mul", "mad", "madc"), _product),
    **dict.fromkeys(("div", "rem"), _quotient),
    **dict.fromkeys(("shl", "shr"), _shift),
    **dict.fromkeys(("clz", "bfind"), _highest_bit),
    "shf": _funnel_shift,
    "popc": _count_bits,
    "bfe": _extract_field,
    "bfi": _insert_field,
    "lop3": _truth_table,
}


# Conversions and comparisons


@translates("cvt")
def _convert(ins, to, source):
    new, old = ins.kinds
    value = ins.read(source, old)
    if whole := ins.flag(*_TO_WHOLE):
        value = f"__builtin_{_TO_WHOLE[whole]}({value})"
    if new[0] == "f":
        if mode := ins.flag(*_DIRECTED):
            value = f"m->rounded('{mode[1]}', '=', {int(new == 'f32')}, {value}, 0, 0)"
        return ins.write(to, f"({new}){value}", new)
    if old[0] != "f" and "sat" not in ins.flags:
        return ins.write(to, value, new)
    is_signed = new[0] == "s"
    top = 2 ** (bits_of(new) - is_signed)
    low = -top if is_signed else 0
    nan = 2 ** (bits_of(new) - 1) if "64" in old + new else 0
    clipped = f"a != a ? {nan}ul : a >= {top}.0 ? {top - 1}ul : a <= {low}.0 ? {low}ul : ({new})a"
    return f"__auto_type a = {value};" + ins.write(to, clipped, new)


def _compared(ins, a, b, predicate):
    """Declares `yes` and `no`: the comparison and its opposite, each joined with any predicate."""
    a, b, order = ins.read(a), ins.read(b), ins.flags[0]
    has_nan = f"__builtin_isunordered({a}, {b})" if ins.is_float else "0"
    if order == "nan":
        value = has_nan
    elif order == "num":
        value = f"!{has_nan}"
    elif order.endswith("u"):
        value = f"{has_nan} || {a} {_ORDERS[order[:2]]} {b}"
    else:
        value = f"!{has_nan} && {a} {_ORDERS[order]} {b}"
    joined = f"{_SIGNS[ins.flags[1]]} {ins.read(predicate, 'pred')}" if predicate else ""
    return f"u8 t = {value}, yes = t {joined}, no = !t {joined};"


@translates("setp")
def _set_predicate(ins, to, a, b, predicate=None):
    yes, _, no = to.partition("|")
    writes = ins.write(yes, "yes", "pred") + ins.write(no or "_", "no", "pred")
    return _compared(ins, a, b, predicate) + writes


@translates("set")
def _set(ins, to, a, b, predicate=None):
    kind = ins.kinds[0]
    true = 1 if kind[0] == "f" else -1
    return _compared(ins, a, b, predicate) + ins.write(to, f"yes ? {true} : 0", kind)


@translates("selp")
def _select(ins, to, a, b, predicate):
    choice = f"{ins.bits(predicate)} ? {ins.bits(a)} : {ins.bits(b)}"
    return ins.write(to, choice, unsigned(ins.kind))


@translates("testp")
def _classify(ins, to, a):
    test = {"finite": "isfinite", "infinite": "isinf", "notanumber": "isnan"}[ins.flags[0]]
    return ins.write(to, f"!!__builtin_{test}({ins.read(a)})", "pred")
