"""Helpers that any part may use. Each file stands alone, since some import heavy libraries."""
