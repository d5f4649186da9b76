"""Reading the tables that the benchmarks write."""

import re


def tables(text):
    """Each table, as a list of rows that map the column's name to the cell."""
    found = []
    for block in re.findall(r"(?m)(?:^\|.*\n)+", text):
        header, _, *rows = (
            [c.strip() for c in line.split("|")[1:-1]] for line in block.splitlines()
        )
        found.append([dict(zip(header, row, strict=True)) for row in rows])
    return found


def is_figure(cell):
    return bool(re.match(r"-?\d", cell))
