"""The clusters on stdout, for people."""

import sys
from typing import Any

from lpclust_dask.api.cluster_table import as_text, table
from lpclust_dask.store.results import RECORD


def print_assignment(result: dict[str, Any]) -> None:
    text, encoding = as_text(result), sys.stdout.encoding or "utf-8"
    if table(result)[1]:
        text += f" {RECORD} has them all."
    print(text.encode(encoding, "backslashreplace").decode(encoding))  # a cell may be in any script
