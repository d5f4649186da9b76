"""The length of a step along a direction."""
