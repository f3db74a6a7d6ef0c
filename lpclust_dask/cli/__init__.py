"""The `lpclust` command. Nothing slow is imported until a command runs."""

from lpclust_dask.cli.commands import main

__all__ = ["main"]
