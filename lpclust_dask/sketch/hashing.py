"""All the randomness of the sketches, as pure functions of the seed.

Saved summaries depend on every constant here: changing one needs a new format version. No NumPy
generator is used, because NumPy does not promise to keep its streams.
"""

import hashlib
import math
from typing import TypeVar

import numpy as np

from lpclust_dask.arrays import Array, Rows
from lpclust_dask.geometry.jit import helper, kernel

# The increment and the two multipliers of SplitMix64.
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_FIRST = np.uint64(0xBF58476D1CE4E5B9)
_SECOND = np.uint64(0x94D049BB133111EB)

_MANTISSA_BITS = 52  # of a float64
_FEW_HASHES = 2**14  # so few are left to NumPy, so that a small job need not compile a kernel for them
_VALUES_AT_ONCE = 2**16  # of rows, widened to float64 while they stay in cache

_Words = TypeVar("_Words", np.uint64, Array)


def key(seed: int, purpose: str) -> np.uint64:
    """Return the key of one independent stream of hashes."""
    digest = hashlib.blake2b(f"{seed}/{purpose}".encode(), digest_size=8).digest()
    return np.uint64(int.from_bytes(digest, "little"))


def _splitmix(key: _Words, position: _Words) -> _Words:
    """Return the output at `position` of the SplitMix64 generator that starts at `key`."""
    x = key + position * _GOLDEN
    x = (x ^ (x >> np.uint64(30))) * _FIRST
    x = (x ^ (x >> np.uint64(27))) * _SECOND
    return x ^ (x >> np.uint64(31))


mix = helper(_splitmix)  # for kernels; both arguments must be unsigned, or the sum would be a float


@helper
def shuffle(key: np.uint64, value: np.uint64, bits: int) -> np.uint64:
    """Permute the numbers below 2**bits with a four-round Feistel network."""
    low_bits = np.uint64(bits // 2)
    low_mask = (np.uint64(1) << low_bits) - np.uint64(1)
    high_mask = (np.uint64(1) << (np.uint64(bits) - low_bits)) - np.uint64(1)
    high = value >> low_bits
    low = value & low_mask
    high ^= mix(key + np.uint64(1), low) & high_mask
    low ^= mix(key + np.uint64(2), high) & low_mask
    high ^= mix(key + np.uint64(3), low) & high_mask
    low ^= mix(key + np.uint64(4), high) & low_mask
    return (high << low_bits) | low


def hashes(key: np.uint64, items: Array, count: int) -> Array:
    """Return `count` independent 64-bit hashes for each item."""
    items = items.astype(np.uint64)
    if len(items) * count <= _FEW_HASHES:
        streams = _splitmix(np.full(1, key), items)
        return _splitmix(streams[:, None], np.arange(count, dtype=np.uint64))
    out = np.empty((len(items), count), np.uint64)
    _hash_items(key, items, out)
    return out


@kernel
def _hash_items(key: np.uint64, items: Array, out: Array) -> None:
    for i in range(len(items)):
        stream = mix(key, items[i])
        for j in range(out.shape[1]):
            out[i, j] = mix(stream, np.uint64(j))


def uniforms(key: np.uint64, items: Array, count: int) -> Array:
    """Return `count` numbers strictly between 0 and 1 for each item."""
    top_bits = hashes(key, items, count) >> np.uint64(64 - _MANTISSA_BITS)
    return (top_bits.view(np.int64) + 0.5) * 2.0**-_MANTISSA_BITS


def exponentials(key: np.uint64, items: Array, count: int) -> Array:
    return -np.log(uniforms(key, items, count))


def stables(key: np.uint64, items: Array, count: int, p: float) -> Array:
    """Return p-stable numbers with characteristic function exp(-|t|^p), by Chambers-Mallows-Stuck."""
    angle = math.pi * (uniforms(key, items, count) - 0.5)
    if p == 1:
        return np.tan(angle)
    wait = exponentials(~key, items, count)
    if p == 2:
        return 2 * np.sin(angle) * np.sqrt(wait)
    return np.sin(p * angle) / np.cos(angle) ** (1 / p) * (np.cos((1 - p) * angle) / wait) ** (1 / p - 1)


def row_hashes(points: Rows) -> Array:
    """Return a 64-bit hash of each row's values, the same for float32 and float64 and for -0 and 0."""
    if isinstance(points, np.ndarray):
        return _dense_hashes(points)
    pairs = np.column_stack([points.data, points.indices.astype(float)])
    entries = _dense_hashes(pairs)
    running = np.append(np.uint64(0), np.cumsum(entries * (points.data != 0), dtype=np.uint64))
    return np.diff(running[points.indptr])


def _dense_hashes(points: Array) -> Array:
    """Hash each value with its position, add those up along the row, and hash the sum."""
    count, width = points.shape
    if points.size <= _FEW_HASHES:
        positions = np.arange(1, width + 1, dtype=np.uint64)
        sums = _splitmix(_bits(points), positions).sum(axis=1)
        return _splitmix(sums, np.zeros(1, np.uint64))
    out = np.empty(count, np.uint64)
    step = max(1, _VALUES_AT_ONCE // width)
    for start in range(0, count, step):
        _hash_rows(_bits(points[start : start + step]), out[start : start + step])
    return out


def _bits(values: Array) -> Array:
    """Return the bits of the values as float64. Adding 0 turns -0 into 0."""
    return np.add(values, 0.0, dtype=np.float64, order="C").view(np.uint64)


@kernel
def _hash_rows(bits: Array, out: Array) -> None:
    for i in range(len(bits)):
        total = np.uint64(0)
        for j in range(bits.shape[1]):
            total += mix(bits[i, j], np.uint64(j + 1))
        out[i] = mix(total, np.uint64(0))
