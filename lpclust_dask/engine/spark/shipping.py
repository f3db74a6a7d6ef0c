"""What travels between the driver and the executors: steps one way, and outcomes the other."""

import io
import pickle
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import cloudpickle
import pyarrow as pa
from pyspark import TaskContext

from lpclust_dask import lpc
from lpclust_dask._version import __version__
from lpclust_dask.engine.passes import Outcome
from lpclust_dask.engine.versions import mismatch, version_probe
from lpclust_dask.errors import InputError
from lpclust_dask.summary.digest import Digest

Step = Callable[[Iterable[pa.RecordBatch]], Iterator[pa.RecordBatch]]

# An outcome is one row. A fault is a row too, since Spark would retry an exception and log Java's stack.
COLUMNS = "number long, fault string, outcome binary"
_SCHEMA = pa.schema([("number", pa.int64()), ("fault", pa.string()), ("outcome", pa.binary())])


def sealed(step: Step, yields_outcomes: bool = True) -> Step:
    """Wrap a step so that an executor opens it only if it has our version of the package."""
    ours, probe, pickled, schema = __version__, version_probe(), cloudpickle.dumps(step), _SCHEMA
    absent, other = (mismatch(ours, "an executor", theirs) for theirs in ("", "{}"))

    def run(tables: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:  # sent as code, being nested
        if (theirs := probe()) != ours:
            fault = other.format(theirs) if theirs else absent
        else:
            try:
                yield from pickle.loads(pickled)(tables)
                return
            except ModuleNotFoundError as error:
                fault = f"an executor has lpclust-dask but not {error.name}; ship its dependencies too"
        if not yields_outcomes:
            raise RuntimeError(fault)
        yield pa.record_batch([[0], [fault], [None]], schema=schema)

    return run


def partition_number() -> int:
    context = TaskContext.get()
    assert context is not None
    return context.partitionId()


def packed(number: int, compute: Callable[[], Outcome[Any]]) -> pa.RecordBatch:
    try:
        outcome = compute()
    except InputError as error:
        return pa.record_batch([[number], [str(error)], [None]], schema=_SCHEMA)
    _Pickler(content := io.BytesIO()).dump(outcome)
    return pa.record_batch([[number], [None], [content.getvalue()]], schema=_SCHEMA)


def unpacked(row: Mapping[str, Any]) -> Outcome[Any]:
    """The bytes come from this job's own executors."""
    if row["fault"] is not None:
        raise InputError(row["fault"])
    return pickle.loads(row["outcome"])


class _Pickler(pickle.Pickler):
    """Digests travel in the .lpc format, with its checksum."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, Digest):
            return lpc.loads, (lpc.dumps(value), "a partition's summary")
        return NotImplemented
