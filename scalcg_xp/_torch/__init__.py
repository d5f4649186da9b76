"""The parts of the torch optimizer. Each file imports torch."""
