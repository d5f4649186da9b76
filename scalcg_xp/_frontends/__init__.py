"""Front ends and tools, which build on `minimize`."""
