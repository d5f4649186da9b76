"""When a run ends, and with which status."""
