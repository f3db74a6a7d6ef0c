"""The `lpclust` command. Nothing slow is imported until a command runs."""

import gc

from lpclust_dask.cli.commands import lpclust


def main() -> None:
    # Importing Numba makes a great many objects that live to the end. Searching them for cycles,
    # again and again and once more at exit, would take a third of a short run.
    gc.set_threshold(50_000)
    try:
        lpclust(prog_name="lpclust")
    finally:
        gc.freeze()
