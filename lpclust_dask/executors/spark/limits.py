"""Spark's limits on what the driver receives, and on what a Connect client sends."""

from typing import NamedTuple

from dask.utils import parse_bytes
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame

from lpclust_dask.errors import InputError

RESULT_SIZE = "spark.driver.maxResultSize"
MESSAGE_SIZE = "spark.connect.grpc.maxInboundMessageSize"

_PART_BYTES = 4 << 20
QUERY_BYTES = 64 << 20


class Delivery(NamedTuple):
    """How an outcome reaches the driver."""

    part_bytes: int
    parts_a_query: int


def delivery(frame: DataFrame) -> Delivery:
    """A query brings at most half of what the driver accepts, which leaves room for Spark's own bytes."""
    limit = _setting(frame, RESULT_SIZE, 1 << 30)
    query_bytes = min(limit // 2, QUERY_BYTES) if limit else QUERY_BYTES
    part_bytes = min(query_bytes, _PART_BYTES)
    return Delivery(part_bytes, query_bytes // part_bytes)


def check_centres_fit(frame: DataFrame, nbytes: int) -> None:
    """On Connect the centres are part of the query, which is one message."""
    if not type(frame).__module__.startswith("pyspark.sql.connect"):
        return
    limit = _setting(frame, MESSAGE_SIZE, 128 << 20)
    if nbytes > limit:
        raise InputError(
            f"the centres take {nbytes / 1e6:,.0f} MB, and Spark Connect accepts {limit / 1e6:,.0f} MB in a "
            f"query; raise {MESSAGE_SIZE} on the server, or use a classic session or a smaller k"
        )


def _setting(frame: DataFrame, name: str, default: int) -> int:
    """Spark's 1m is 2**20 bytes and Dask's is 10**6, which errs on the safe side."""
    try:
        text = frame.sparkSession.conf.get(name, None)
    except PySparkException:  # a managed service may hide its settings
        return default
    return default if text is None else parse_bytes(text)
