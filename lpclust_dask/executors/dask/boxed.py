"""How results and constants travel between a cluster's processes."""

import pickle
from dataclasses import dataclass

import cloudpickle
import numpy as np
from dask.sizeof import sizeof

from lpclust_dask.arrays import Array

_ALIGNMENT = 8  # bytes of the widest number


@dataclass(frozen=True, eq=False)
class Boxed:
    """Any value, in a class whose size and pickling are ours to tell Dask. Tasks see only the value."""

    value: object

    def __reduce__(self) -> tuple[object, ...]:
        return _rebuilt, _apart(self.value)


def unboxed(value: object) -> object:
    if isinstance(value, list):
        return list(map(unboxed, value))
    return value.value if isinstance(value, Boxed) else value


@sizeof.register(Boxed)
def _size(boxed: Boxed) -> int:
    """Dask places and spills results by their size."""
    rest, arrays = _apart(boxed.value)
    return len(rest) + sum(array.nbytes for array in arrays)


def _apart(value: object) -> tuple[bytes, list[Array]]:
    """Return a pickle without its arrays, and their bytes. This finds every array, and copies none."""
    buffers: list[pickle.PickleBuffer] = []
    rest = cloudpickle.dumps(value, protocol=5, buffer_callback=buffers.append)
    return rest, [np.frombuffer(buffer.raw(), np.uint8) for buffer in buffers]


def _rebuilt(rest: bytes, arrays: list[Array]) -> Boxed:
    """Dask leaves an array wherever it lay in the message. NumPy copies a misaligned one at every use."""
    aligned = [array.copy() if array.ctypes.data % _ALIGNMENT else array for array in arrays]
    return Boxed(pickle.loads(rest, buffers=aligned))
