"""Storing a run, and carrying on with it."""

from scalcg_xp._checkpoints.adapting import adapt_to, with_pairs
from scalcg_xp._checkpoints.checkpointer import Checkpointer
from scalcg_xp._checkpoints.state import State
from scalcg_xp._checkpoints.writer import Writer

__all__ = ["Checkpointer", "State", "Writer", "adapt_to", "with_pairs"]
