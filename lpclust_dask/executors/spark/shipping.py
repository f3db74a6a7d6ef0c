"""What travels between the driver and the executors: steps one way, and outcomes the other."""

import io
import json
import math
import pickle
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypedDict

import cloudpickle
import pyarrow as pa
from pyspark import TaskContext

from lpclust_dask import lpc
from lpclust_dask.errors import InputError
from lpclust_dask.executors.map_combine import Outcome, T
from lpclust_dask.executors.versions import LACK, probe
from lpclust_dask.summary.state import SummaryState

Step = Callable[[Iterable[pa.RecordBatch]], Iterator[pa.RecordBatch]]

# An outcome is cut into parts, each of which is a row, because Spark limits the size of a message.
# A fault is a row too, since Spark would retry an exception and log Java's stack.
COLUMNS = "number long, part long, parts long, fault string, content binary"
_SCHEMA = pa.schema(
    {
        "number": pa.int64(),
        "part": pa.int64(),
        "parts": pa.int64(),
        "fault": pa.string(),
        "content": pa.binary(),
    }
)


class Fragment(TypedDict):
    """A row of those columns."""

    number: int
    part: int
    parts: int
    fault: str | None
    content: bytes


def sealed(step: Step, yields_outcomes: bool = True) -> Step:
    """Wrap a step so that an executor opens it only if it has our version of the package."""
    pickled = cloudpickle.dumps(step)
    version_fault = probe(pickle.dumps(None), "an executor")  # the step is large, and is loaded only below

    def run(tables: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:  # sent as code, being nested
        fault = version_fault()
        if fault is None:
            try:
                yield from pickle.loads(pickled)(tables)
                return
            except ModuleNotFoundError as error:
                fault = LACK.format(place="an executor", module=error.name)
        if not yields_outcomes:
            raise RuntimeError(fault)
        yield pa.record_batch([[0], [0], [1], [fault], [None]], schema=_SCHEMA)

    return run


def partition_number() -> int:
    context = TaskContext.get()
    assert context is not None
    return context.partitionId()


def packed(number: int, compute: Callable[[], Outcome[T]], part_bytes: int) -> Iterator[pa.RecordBatch]:
    try:
        outcome = compute()
    except InputError as error:
        options = json.dumps(error.options).encode()
        yield pa.record_batch([[number], [0], [1], [str(error)], [options]], schema=_SCHEMA)
        return
    content = io.BytesIO()
    _Pickler(content).dump(outcome)
    parts = math.ceil(content.tell() / part_bytes)
    content.seek(0)
    for part in range(parts):
        yield pa.record_batch([[number], [part], [parts], [None], [content.read(part_bytes)]], schema=_SCHEMA)


def unpacked(rows: Iterable[Fragment]) -> Iterator[Outcome[Any]]:
    """The rows are sorted by number and part. Their bytes come from this job's own executors."""
    content = bytearray()
    for row in rows:
        if row["fault"] is not None:
            raise InputError(row["fault"], options=json.loads(row["content"] or "{}"))
        content += row["content"]
        if row["part"] == row["parts"] - 1:
            outcome = pickle.loads(content)
            content = bytearray()
            yield outcome


class _Pickler(pickle.Pickler):
    """Summaries travel in the .lpc format, with its checksum."""

    def reducer_override(self, value: object) -> tuple[Callable[..., SummaryState], tuple[bytes, str]]:
        if isinstance(value, SummaryState):
            return lpc.loads, (lpc.dumps(value), "a partition's summary")
        return NotImplemented
