"""Flat lists of numbers, as Gmsh and XDMF files store them."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import DTypeLike

from app.meshing.raw import damaged


def parse_numbers(text: str | bytes, dtype: DTypeLike) -> np.ndarray:
    if not text or text.isspace():
        return np.empty(0, dtype)
    try:
        # Older NumPy only warns, and returns what it has read so far.
        with warnings.catch_warnings(action="error"):
            return np.fromstring(text, dtype, sep=" ")
    except (ValueError, DeprecationWarning):
        raise damaged("there is other text among its numbers") from None


def split_records(
    data: np.ndarray, describe: Callable[[int], tuple[slice, int]]
) -> Iterator[tuple[list[int], np.ndarray, np.ndarray]]:
    """Sort records of several lengths by their header, a whole run of like ones at a time.

    `describe(start)` gives the columns that are that record's header, and its length. Yields
    each header with its records as rows, and their positions among all the records.
    """
    runs: dict[tuple[int, ...], list[tuple[int, int, int]]] = defaultdict(list)
    start = seen = 0
    while start < len(data):
        columns, length = describe(start)
        if not columns.stop <= length <= len(data) - start:
            raise damaged("its list of elements stops in the middle of one")
        rest = data[start:]
        header = rest[columns].tolist()
        count = 1
        if rest[length:][columns].tolist() == header:
            while (stop := min(8 * count + 8, len(rest) // length)) > count:
                rows = rest[count * length : stop * length].reshape(-1, length)
                differs = (rows[:, columns] != header).any(axis=1)
                if differs.any():
                    count += int(differs.argmax())
                    break
                count = stop
        runs[(length, *header)].append((start, seen, count))
        start += count * length
        seen += count

    for (length, *header), found in runs.items():
        rows = np.concatenate([data[at : at + n * length] for at, _, n in found])
        positions = np.concatenate([np.arange(first, first + n) for _, first, n in found])
        yield header, rows.reshape(-1, length), positions
