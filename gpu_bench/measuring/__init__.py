"""Counting and timing runs, in the same way for every solver."""
