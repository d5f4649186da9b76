"""Instructions that branch, call, or wait for other threads."""

import re

from tests.simulator.ptx.arithmetic import elementary
from tests.simulator.ptx.instruction import c_name, translates

# The lane that a shuffle reads from.
_SOURCE_LANES = {
    "up": "lane - b",
    "down": "lane + b",
    "bfly": "lane ^ b",
    "idx": "low | b & ~segment",
}
# From the ballot t.
_VOTES = {"ballot": "t", "any": "t != 0", "all": "t == m->lanes", "uni": "!t || t == m->lanes"}


@translates("shfl")
def _shuffle(ins, to, *sources):
    """A lane whose source lies outside its segment of the warp keeps its own value."""
    value, offset, bounds, mask = map(ins.read, sources)
    to, _, is_inside = to.partition("|")
    order = ">=" if "up" in ins.flags else "<="
    return f"""
        m->exchange({mask}, {value});
        int lane = m->laneid, b = {offset} & 31, segment = {bounds} >> 8 & 31;
        int low = lane & segment, edge = low | {bounds} & 31 & ~segment;
        int source = {_SOURCE_LANES[ins.flag(*_SOURCE_LANES)]}, inside = source {order} edge;
        {ins.write(to, "m->given[inside ? source : lane]")}
        {ins.write(is_inside or "_", "inside", "pred")}"""


@translates("vote")
def _vote(ins, to, predicate, mask):
    code = f"u32 t = ballot(m, {ins.bits(mask)}, {ins.read(predicate, 'pred')});"
    return code + ins.write(to, _VOTES[ins.flag(*_VOTES)])


@translates("redux")
def _reduce_over_warp(ins, to, value, mask):
    return f"""
        m->exchange({ins.bits(mask)}, {ins.bits(value)});
        u32 v_all, v_one, seen = 0;
        for (int k = 0; k < 32; ++k) if (m->lanes >> k & 1) {{
            v_one = m->given[k];
            if (seen++) {{ {elementary(ins.as_plain(ins.flags[1]), "all", "all", "one")} }}
            else v_all = v_one;
        }}
        {ins.write(to, "v_all")}"""


@translates("activemask")
def _active_lanes(ins, to):
    return "m->exchange(0, 0);" + ins.write(to, "m->lanes")


@translates("bar", "barrier")
def _barrier(ins, operand):
    if "warp" in ins.flags:
        return f"m->exchange({ins.bits(operand)}, 0);"
    if "sync" not in ins.flags:
        raise ValueError("only a barrier that the whole block waits at is simulated")
    return "m->barrier();"


@translates("call")
def _call(ins, *operands):
    name = next(operand for operand in operands if operand[0] != "(")
    if name == "__assertfail":
        return "m->fail(FAILED_ASSERT);"
    if name == "vprintf":
        return ""
    passed = re.findall(r"[\w$]+", " ".join(each for each in operands if each[0] == "("))
    return f"{c_name(name)}({', '.join(['m', *map(c_name, passed)])});"


@translates("bra")
def _branch(ins, label):
    return f"goto {c_name(label)};"


@translates("brx")
def _branch_by_table(ins, index, table):
    labels = ins.scope.branch_tables[table]
    cases = " ".join(f"case {k}: goto {c_name(label)};" for k, label in enumerate(labels))
    return f"switch ({ins.bits(index)}) {{ {cases} }}"


@translates("ret", "exit")
def _return(ins):
    return "return;"


@translates("trap")
def _trap(ins):
    return "m->fail(TRAP);"
