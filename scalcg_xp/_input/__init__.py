"""What the caller passes, checked once."""

from scalcg_xp._input import checks
from scalcg_xp._input.bounds import box_for
from scalcg_xp._input.cells import is_one_graph
from scalcg_xp._input.choices import choose_method, choose_tolerances, sized
from scalcg_xp._input.graphs import ForEachLeaf, OnFlatRows, with_graphs
from scalcg_xp._input.memory_size import room_for_pairs
from scalcg_xp._input.options import OPTION_NAMES, complete
from scalcg_xp._input.preparing import prepare
from scalcg_xp._input.settings import Settings
from scalcg_xp._input.signature import with_signature_of
from scalcg_xp._input.tree_variables import TreeVariables
from scalcg_xp._input.variables import Variables, refuse_lazy

__all__ = [
    "OPTION_NAMES",
    "ForEachLeaf",
    "OnFlatRows",
    "Settings",
    "TreeVariables",
    "Variables",
    "box_for",
    "checks",
    "choose_method",
    "choose_tolerances",
    "complete",
    "is_one_graph",
    "prepare",
    "refuse_lazy",
    "room_for_pairs",
    "sized",
    "with_graphs",
    "with_signature_of",
]
