"""Recognise edges, faces and cells by their vertices, in whatever order those are listed."""

import numpy as np

from app.meshing import reference
from app.meshing.data import Indices


def keys(rows: Indices) -> Indices:
    """An integer below 2⁶² for each row, equal for rows of the same vertices."""
    # Sorting packed integers is many times faster than np.unique(axis=0).
    base = int(rows.max(initial=0)) + 1
    packed = np.zeros(len(rows), dtype=np.int64)
    for column in np.sort(rows, axis=1).T:
        if (int(packed.max(initial=0)) + 1) * base >= 2**62:
            packed = np.unique(packed, return_inverse=True)[1]
        packed = packed * base + column
    return packed


def distinct(rows: Indices) -> tuple[Indices, Indices]:
    """The first row of each distinct entity, ascending, and each row's position among those."""
    _, first, inverse = np.unique(keys(rows), return_index=True, return_inverse=True)
    order = np.argsort(first)
    position = np.empty_like(order)
    position[order] = np.arange(len(order))
    return first[order], position[inverse]


def locate(cell_type: str, cells: Indices, dim: int, rows: Indices) -> tuple[Indices, Indices]:
    """For each row of vertices, a cell that has that entity (or -1), and its index in the cell."""
    local = np.array(reference.topology(cell_type, dim))
    wanted = np.zeros(max(cells.max(), rows.max(initial=0)) + 1, dtype=bool)
    wanted[rows] = True
    cell, index = np.nonzero(wanted[cells][:, local].all(axis=2))
    candidates = cells[cell[:, None], local[index]]
    first, position = distinct(np.concatenate([candidates, rows]))
    match = np.minimum(first[position[len(candidates) :]], len(candidates))
    return np.append(cell, -1)[match], np.append(index, 0)[match]


def add_nodes(cell_type: str, cells: Indices, start: int) -> tuple[Indices, int]:
    """Fill `cells` up to degree 2 with shared nodes numbered from `start`; also the new total."""
    missing = reference.node_supports(cell_type)[cells.shape[1] :]
    columns = [cells]
    for size in sorted({len(support) for support in missing}):
        local = [support for support in missing if len(support) == size]
        found, number = np.unique(keys(cells[:, local].reshape(-1, size)), return_inverse=True)
        columns.append(start + number.reshape(len(cells), -1))
        start += len(found)
    return np.hstack(columns), start
