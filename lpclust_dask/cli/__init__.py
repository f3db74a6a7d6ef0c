"""The `lpclust` command. Nothing slow is imported until a command runs."""

import gc

from lpclust_dask.cli.commands import lpclust
from lpclust_dask.malloc import keep_freed_memory


def main() -> None:
    # Importing Numba makes a great many objects that live to the end. Searching them for cycles,
    # again and again and once more at exit, would take a third of a short run. Young objects
    # are still searched often, since each Parquet footer leaves a cycle that pins much memory.
    gc.set_threshold(700, 10, 1_000)
    keep_freed_memory()
    try:
        lpclust(prog_name="lpclust")
    finally:
        gc.freeze()
