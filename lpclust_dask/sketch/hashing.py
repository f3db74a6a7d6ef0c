"""All the randomness of the sketches, as pure functions of the seed.

Saved summaries depend on every constant here: changing one needs a new format version. No NumPy
generator is used, because NumPy does not promise to keep its streams.
"""

import hashlib
import math

import numpy as np

from lpclust_dask.arrays import Array, Rows
from lpclust_dask.geometry.allocation import empty, zeros
from lpclust_dask.geometry.jit import helper, kernel

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_FIRST, _SECOND = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


def key(seed: int, purpose: str) -> np.uint64:
    """Return the key of one independent stream of hashes."""
    digest = hashlib.blake2b(f"{seed}/{purpose}".encode(), digest_size=8).digest()
    return np.uint64(int.from_bytes(digest, "little"))


@helper
def mix(key: np.uint64, value: int) -> np.uint64:
    """Return output number `value` of the SplitMix64 generator that starts at `key`."""
    x = key + np.uint64(value) * _GOLDEN
    x = (x ^ (x >> np.uint64(30))) * _FIRST
    x = (x ^ (x >> np.uint64(27))) * _SECOND
    return x ^ (x >> np.uint64(31))


@helper
def trailing_zeros(value: np.uint64) -> int:
    """Count the zero bits below the lowest one, from the exponent of that bit as a float."""
    lowest = np.uint64(value) & (~np.uint64(value) + np.uint64(1))
    return (np.float64(lowest).view(np.int64) >> 52) - 1023  # type: ignore[return-value]


@helper
def shuffle(key: np.uint64, value: np.uint64, bits: int) -> np.uint64:
    """Permute the numbers below 2**bits with a four-round Feistel network."""
    low_bits = np.uint64(bits // 2)
    low_mask = (np.uint64(1) << low_bits) - np.uint64(1)
    high_mask = (np.uint64(1) << (np.uint64(bits) - low_bits)) - np.uint64(1)
    high, low = value >> low_bits, value & low_mask
    high ^= mix(key + np.uint64(1), low) & high_mask
    low ^= mix(key + np.uint64(2), high) & low_mask
    high ^= mix(key + np.uint64(3), low) & high_mask
    low ^= mix(key + np.uint64(4), high) & low_mask
    return high << low_bits | low


@kernel
def hashes(key: np.uint64, items: Array, count: int) -> Array:
    """Return `count` independent 64-bit hashes for each item."""
    out = empty((len(items), count), np.uint64)
    for i in range(len(items)):
        stream = mix(key, items[i])
        for j in range(count):
            out[i, j] = mix(stream, j)
    return out


def uniforms(key: np.uint64, items: Array, count: int) -> Array:
    """Return `count` numbers strictly between 0 and 1 for each item."""
    return ((hashes(key, items, count) >> np.uint64(12)).view(np.int64) + 0.5) * 2.0**-52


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


@kernel
def _dense_hashes(points: Array) -> Array:
    out = zeros(len(points), np.uint64)
    for i in range(len(points)):
        total = np.uint64(0)
        for j in range(points.shape[1]):
            total += mix(np.float64(np.float64(points[i, j]) + 0.0).view(np.uint64), j + 1)
        out[i] = mix(total, 0)
    return out
