"""Run the named benchmarks, or whole groups of them, and print each result as a Markdown table."""

import compileall
import inspect
import platform
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import click
from dask.system import CPU_COUNT

import lpclust_dask
from benchmarks import accuracy, cluster, embeddings, peers, scale, spark, speed, uses
from benchmarks.measure import Table

GROUPS: dict[str, list[Callable[[Path], Table]]] = {
    "speed": [
        peers.sweep,
        peers.tall,
        peers.wide,
        peers.sparse,
        peers.dask_ml,
        speed.parquet,
        speed.many_files,
        speed.large_k,
        speed.startup,
    ],
    "scale": [scale.rows, scale.workers, scale.s3, scale.pieces, scale.stream],
    "cluster": [cluster.huge_k, cluster.client_traffic, cluster.sizing],
    "embeddings": [embeddings.grid, embeddings.ranges, embeddings.labelling, embeddings.phrases],
    "uses": [uses.cosine, uses.refit, uses.deduplicate, uses.index],
    "spark": [spark.spark],
    "accuracy": [
        accuracy.shapes,
        accuracy.eps,
        accuracy.depth,
        accuracy.chains,
        accuracy.many_centres,
        accuracy.columns,
        accuracy.constructions,
        accuracy.medians,
    ],
}
BY_NAME = GROUPS | {run.__name__: [run] for group in GROUPS.values() for run in group}


@click.command(help=__doc__)
@click.argument("names", nargs=-1, required=True, type=click.Choice(list(BY_NAME)))
@click.option("--data", type=click.Path(exists=True, file_okay=False), help="The folder of real embeddings.")
def main(names: tuple[str, ...], data: str | None) -> None:
    print(f"{CPU_COUNT} cores, {platform.machine()}, Python {platform.python_version()}")
    compileall.compile_dir(lpclust_dask.__path__[0], quiet=2)  # as pip does, but not for an editable install
    runs = [run for name in names for run in BY_NAME[name]]
    for run in runs:
        print(f"\n## {run.__name__}: {inspect.getdoc(run)}\n")
        started = time.perf_counter()
        with tempfile.TemporaryDirectory() as scratch:
            for number, row in enumerate(run(Path(scratch))):
                if number == 0:
                    print("|", " | ".join(row), "|")
                    print("|" + "---|" * len(row))
                print("|", " | ".join(map(str, row.values())), "|", flush=True)
        print(f"\n({time.perf_counter() - started:.0f} s)")


if __name__ == "__main__":
    main()
