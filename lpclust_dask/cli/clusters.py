"""The clusters on stdout, for people."""

import sys

from lpclust_dask.display.cluster_table import as_text, table
from lpclust_dask.records import Record
from lpclust_dask.store.results import RECORD


def print_assignment(result: Record) -> None:
    text = as_text(result)
    if table(result).note:
        text += f" {RECORD} has them all."
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))  # a cell may be in any script
