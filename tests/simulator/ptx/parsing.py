"""The functions and variables of a module, and those that one kernel needs."""

import re
from typing import NamedTuple

_FUNCTION = re.compile(
    r"""
    (?:\.(?:visible|weak|extern)\s+)? \.(?:entry|func)\s+ (?:\.attribute\(.*?\)\)\s*)?
    (?:\( (?P<results>[^)]*) \)\s*)?
    (?P<name>[\w$]+)\s*
    (?:\( (?P<parameters>[^)]*) \))?
    (?P<directives>[^{;]*)
    (?P<body>;|\{.*?^\}$)
    """,
    re.S | re.M | re.X,
)
_VARIABLE = re.compile(
    r"""
    \.(?P<space>global|const|shared|local|param)\s+ (?:\.align\s+\d+\s+)?
    \.[bsuf](?P<bits>\d+)\s+ (?:\.ptr\s+(?:\.\w+\s+)?\.align\s+\d+\s+)?
    (?P<name>[\w$]+) (?P<lengths>(?:\[\d*\])*)
    (?:\s*=\s*\{? (?P<values>[^};]*))?
    """,
    re.X,
)
_CALL = re.compile(r"call(?:\.uni)?\s+(?:\(.*?\),\s*)?([\w$]+)")
_WAITING = re.compile(r"\s(bar|barrier|shfl|vote|redux|activemask)\.")
_SHARED_ALIGNMENT = 16


class Variable(NamedTuple):
    space: str
    name: str
    bits: int  # of an entry
    size: int  # in bytes; 0 for the dynamic part of shared memory
    values: str


def variables_in(text):
    found = []
    for match in _VARIABLE.finditer(text or ""):
        bits = int(match["bits"])
        size = bits // 8
        for length in re.findall(r"\[(\d*)\]", match["lengths"]):
            size *= int(length or 0)
        found.append(Variable(match["space"], match["name"], bits, size, match["values"] or ""))
    return found


class Module:
    def __init__(self, text):
        text = re.sub(r"//.*|^\s*\.(loc|file)\s.*", "", text, flags=re.M)
        self.functions = {f["name"]: f for f in _FUNCTION.finditer(text) if f["body"] != ";"}
        self.variables = variables_in(_FUNCTION.sub("", text))


class Kernel:
    def __init__(self, module, name):
        entry = module.functions[name]
        self.functions = [entry]  # and then all that it calls
        for function in self.functions:
            for called in _CALL.findall(function["body"]):
                found = module.functions.get(called)
                if found and found not in self.functions:
                    self.functions.append(found)
        code = "".join(function[0] for function in self.functions)
        self.variables = [variable for variable in module.variables if variable.name in code]
        self.parameters = variables_in(entry["parameters"])
        self.text = str(self.variables) + code  # it decides the translation
        self.waits = bool(_WAITING.search(code))
        limit = re.search(r"\.maxntid\s+(\d+)", entry["directives"])
        self.most_threads = int(limit[1]) if limit else 1024
        self._lay_out([v for v in self.variables + variables_in(code) if v.space == "shared"])

    def _lay_out(self, shared):
        self.shared_offsets = {}
        self.shared_bytes = 0
        for variable in sorted(shared, key=lambda v: not v.size):  # the dynamic part comes last
            offset = self.shared_bytes + -self.shared_bytes % _SHARED_ALIGNMENT
            self.shared_offsets[variable.name] = offset
            self.shared_bytes = offset + variable.size
