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
from threadpoolctl import threadpool_info

import lpclust_dask
from benchmarks import accuracy, cluster, curation, embeddings, peers, scale, spark, speed, uses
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
        speed.one_row,
        speed.startup,
    ],
    "scale": [scale.rows, scale.workers, scale.s3, scale.pieces, scale.stream],
    "cluster": [cluster.huge_k, cluster.client_traffic, cluster.sizing],
    "embeddings": [
        embeddings.grid,
        embeddings.ranges,
        embeddings.labelling,
        embeddings.whole_job,
        embeddings.phrases,
        embeddings.two_searches,
    ],
    "uses": [uses.cosine, uses.refit, uses.index],
    "curation": [curation.describe, curation.max_size, curation.deduplicate, curation.growth],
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


def refuse_slow_blas() -> None:
    """An OpenBLAS that does not know the processor uses its oldest kernels, and its user would look slow."""
    for library in threadpool_info():
        if library.get("architecture") == "Prescott":
            raise click.ClickException(
                f"{library['filepath']} does not know this processor, so the times would be unfair; "
                "set OPENBLAS_CORETYPE to SkylakeX if it has AVX-512, or to Haswell if it has AVX2"
            )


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
                refuse_slow_blas()  # only now have the peers been imported
                if number == 0:
                    print("|", " | ".join(row), "|")
                    print("|" + "---|" * len(row))
                print("|", " | ".join(map(str, row.values())), "|", flush=True)
        print(f"\n({time.perf_counter() - started:.0f} s)")


if __name__ == "__main__":
    main()
