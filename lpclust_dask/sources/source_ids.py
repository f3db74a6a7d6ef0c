"""Source ids: 64-bit keys for stretches of data, from which row ids follow.

Summaries save them, so changing any function here needs a new format version.
"""

from collections.abc import Sequence
from hashlib import blake2b

import numpy as np

from lpclust_dask.arrays import Rows
from lpclust_dask.schema.batches import ceil_div
from lpclust_dask.store.ahead import Range
from lpclust_dask.store.files import OpenFile

SAMPLE_BYTES = 8 << 10


def stable_hash(*fields: bytes | str | int) -> int:
    """Hash to 64 bits."""
    state = blake2b(digest_size=8)
    for field in fields:
        content = field if isinstance(field, bytes) else str(field).encode(errors="backslashreplace")
        state.update(len(content).to_bytes(8, "little"))
        state.update(content)
    return int.from_bytes(state.digest(), "little")


def fingerprint(file: OpenFile) -> int:
    """Hash the name, the size and three samples: nothing that depends on where the file is kept."""
    ranges = sampled_ranges(file.size)
    file.expect(ranges)
    samples = [bytes(file.read(start, stop)) for start, stop in ranges]
    return stable_hash(file.base_name, file.size, *samples)


def sampled_ranges(size: int) -> list[Range]:
    last = max(size - SAMPLE_BYTES, 0)
    return [(start, start + SAMPLE_BYTES) for start in (0, last // 2, last)]


def values_source_id(index: int, shape: Sequence[int], rows: Rows) -> int:
    """Return the source id of a chunk that has no file, from evenly spaced values of `rows`."""
    wanted = 1 << 16
    if isinstance(rows, np.ndarray):
        n, d = rows.shape
        wanted_rows = max(wanted // d, 1)
        row_step = max(ceil_div(n, wanted_rows), 1)
        samples = [rows[::row_step, :: ceil_div(d, wanted)]]
    else:
        samples = [array[:: len(array) // wanted + 1] for array in (rows.data, rows.indices, rows.indptr)]
    # Adding zero turns -0.0 into 0.0.
    contents = [(sample.astype(float) + 0.0).astype("<f8").tobytes() for sample in samples]
    return stable_hash(index, *shape, *contents)
