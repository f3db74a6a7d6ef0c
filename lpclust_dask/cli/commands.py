"""The commands. Each checks its outputs, calls the library, and shows the result.

Each imports what it needs when it runs, so that `--help` does not wait for NumPy and Numba.
"""

import glob
from collections.abc import Sequence

import click

import lpclust_dask as lp
from lpclust_dask.cli import options
from lpclust_dask.cli.group import Commands
from lpclust_dask.cli.text import say
from lpclust_dask.spec import DEFAULT_EPS, DEFAULT_MEDIAN_EPS, SELECTIONS, SOLVERS


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(lp.__version__, prog_name="lpclust")
def lpclust() -> None:
    """Find out how many clusters a large dataset has, and label its rows.

    Start with elbow, which prints the cost for each number of clusters, k, and suggests one. Then assign
    gives each row its cluster. The data is files, folders or globs, on disk or on S3, or a Delta or Iceberg
    table.

    \b
      lpclust elbow s3://bucket/embeddings/ --k 1:20
      lpclust assign s3://bucket/embeddings/ --k 7 -o clusters/
    """


@lpclust.command()
@options.paths("data")
@options.list_option(
    "--k",
    "The numbers of clusters to try: one (5), a list (2,4,8), a range with both ends (1:20), a range "
    "with a step (10:200:10), or about six in each tenfold (10:10000:log).  [default: 1:20, or a summary's]",
    options.Ks(),
)
@options.metric
@options.accuracy(DEFAULT_EPS)
@options.coreset_size
@options.sketch
@click.option(
    "--solver",
    type=click.Choice(SOLVERS),
    help="exhaustive tries every clustering, of at most 16 distinct rows.  [default: auto]",
)
@click.option("--output", "-o", metavar="FILE", help="Write the curve as .json or .csv.")
@click.option("--plot", metavar="FILE", help="Draw the curve as .png, .svg or .pdf.")
@options.sample
@options.reading
@options.running
def elbow(data: Sequence[str], output: str | None, plot: str | None, **flags: object) -> None:
    """Print the cost for each k, and suggest a k.

    DATA is the rows to cluster, or summaries of them that sketch has saved.
    """
    from lpclust_dask.api.sweeping import sweep
    from lpclust_dask.cli import invocation, outputs, tables
    from lpclust_dask.settings import Options, Settings
    from lpclust_dask.store.listing import audience_of

    run = invocation.Invocation(flags)
    run.check_output("--output", output, outputs.CURVE, data)
    run.check_output("--plot", plot, outputs.CURVE_PICTURE, data)

    def without_centres(paths: list[str], k: list[int] | None = None, **keywords: object) -> "lp.Curve":
        shared = {name: keywords.pop(name) for name in keywords.keys() & Options.__optional_keys__}
        settings = Settings.of(shared, may_sample=True, **keywords)
        return sweep(paths, k, settings, with_centres=False, with_projection=bool(plot))

    curve = run.call(without_centres, data)
    result = outputs.curve_record(curve)
    with run.showing(result, lambda: tables.print_curve(result, run.seconds)):
        if output:
            run.write(output, outputs.as_table(result, output))
        if plot:  # which shows sampled rows
            run.write(plot, outputs.as_picture(curve, plot), audience_of(data))


@lpclust.command()
@options.paths("data")
@click.option("--k", type=options.KOrAuto(), help="The number of clusters, or auto for the suggested one.")
@click.option("--k-max", type=int, help="The largest k that auto may choose.  [default: 20, or a summary's]")
@click.option("--centres", metavar="FOLDER", help="Label by an earlier result's centres, and fit nothing.")
@click.option(
    "--init",
    metavar="FOLDER",
    help="Fit again from an earlier result, so that its clusters keep their numbers.",
)
@click.option(
    "--output",
    "-o",
    metavar="FOLDER",
    required=True,
    help="The folder for the centres, the labels and clusters.json.",
)
@click.option(
    "--summary",
    metavar="FILE",
    multiple=True,
    help="A saved summary of this data, which saves one pass over it.",
)
@options.list_option(
    "--keep", "Columns to copy beside the labels, such as an id, or '*' for the whole table."
)
@options.list_option("--describe", "Columns to profile each cluster by: text, categories or numbers.")
@click.option(
    "--partition/--no-partition", default=None, help="Write the labels in a folder for each cluster."
)
@click.option(
    "--max-size", type=float, metavar="RATIO", help="Keep each cluster within this multiple of the mean size."
)
@click.option("--plot", metavar="FILE", help="Draw the clusters as .png, .svg or .pdf.")
@click.option(
    "--refine", type=int, help="Improve the centres by this many passes over all rows.  [default: 0]"
)
@click.option("--overwrite/--no-overwrite", default=None, help="Replace an earlier result in the folder.")
@click.option(
    "--allow-drift/--no-allow-drift",
    default=None,
    help="Label by --centres even if the data lies far from that of their fit.",
)
@options.sample
@options.metric
@options.accuracy(DEFAULT_EPS)
@options.coreset_size
@options.reading
@options.running
def assign(data: Sequence[str], summary: Sequence[str], plot: str | None, **flags: object) -> None:
    """Give each row a cluster, and describe the clusters.

    Give --k to fit new centres, --centres to label by earlier ones, or --init to fit again from them.
    """
    from lpclust_dask.cli import clusters, invocation, outputs

    run = invocation.Invocation(flags)
    if run.is_from_file("plot"):  # it names the picture of the curve, which this one must not replace
        plot = None
    run.check_output("--plot", plot, outputs.CLUSTER_PICTURE, data)
    if flags["centres"] and not run.is_from_file("centres"):  # a job file's keys were for fitting them
        run.drop_from_file(
            "init",
            "k",
            "k_max",
            "max_size",
            "refine",
            "eps",
            "seed",
            "width",
            "coreset_size",
            "checkpoint",
            "sample",
        )
        if run.is_from_file("summary"):
            summary = ()
    elif flags["init"] and not run.is_from_file("init"):  # its k was for a fresh fit
        run.drop_from_file("centres", "k", "k_max")
    elif flags["k"] is not None and not run.is_from_file("k"):
        run.drop_from_file("centres")
    assignment = run.call(lp.assign, data, summary=list(summary) or None)
    result = assignment.to_dict()
    with run.showing(result, lambda: clusters.print_assignment(result)):
        if plot:
            run.write(plot, outputs.as_picture(assignment, plot))


@lpclust.command()
@click.argument("result")
@click.option("--rows", type=int, help="How many rows to take.  [default: all that --without leaves]")
@click.option(
    "--by",
    type=click.Choice(SELECTIONS),
    help="Equally many from each cluster, or each one's nearest or farthest rows.  [default: even]",
)
@click.option("--without", metavar="FOLDER", help="Leave out the rows that deduplicate has listed here.")
@click.option("--output", "-o", metavar="FOLDER", required=True, help="The folder for the Parquet files.")
@click.option("--overwrite/--no-overwrite", default=None, help="Replace an earlier selection in the folder.")
@options.seed
@options.running_once
def select(result: str, rows: int | None, **flags: object) -> None:
    """Take so many rows from the labels that assign wrote.

    RESULT is its output folder. The rows are written with all the labels' columns.
    """
    from lpclust_dask.cli import invocation, tables

    run = invocation.Invocation(flags)
    taken = run.call(lambda folders, **keywords: lp.select(folders[0], rows, **keywords), [result])
    run.show(taken, lambda: tables.print_selection(taken))


@lpclust.command()
@options.paths("data")
@click.option("--similarity", type=float, help="The least cosine of a duplicate, such as 0.95.")
@click.option("--fraction", type=float, help="Or search for the one that removes this share of the rows.")
@click.option("--k", type=int, help="The number of clusters to compare rows in.  [default: from the rows]")
@click.option("--output", "-o", metavar="FOLDER", required=True, help="The folder for the list.")
@click.option("--overwrite/--no-overwrite", default=None, help="Replace an earlier list in the folder.")
@options.seed
@options.reading_vectors
@options.running_once
def deduplicate(data: Sequence[str], **flags: object) -> None:
    """List the rows that are near-duplicates of others, by cosine."""
    from lpclust_dask.cli import invocation, tables

    run = invocation.Invocation(flags)
    if (
        flags["similarity"]
        and flags["fraction"]
        and run.is_from_file("similarity") != run.is_from_file("fraction")
    ):
        run.drop_from_file("similarity", "fraction")
    found = run.call(lp.deduplicate, data)
    run.show(found, lambda: tables.print_duplicates(found))


@lpclust.command()
@options.paths("data")
@click.option("--k", type=int, required=True, help="The number of lists.")
@click.option("--output", "-o", metavar="FILE", required=True, help="The file for the index.")
@click.option("--overwrite/--no-overwrite", default=None, help="Replace an earlier index in that file.")
@click.option("--refine", type=int, help="Fit the centres in this many passes over all rows.  [default: 5]")
@options.metric
@options.seed
@options.reading_vectors
@options.running_once
def index(data: Sequence[str], **flags: object) -> None:
    """Fill an inverted index of faiss with the rows."""
    from lpclust_dask.cli import invocation

    run = invocation.Invocation(flags)
    found = run.call(lp.index, data)
    result = {"n": found.ntotal, "d": found.d, "k": found.nlist}
    run.show(result, lambda: print(f"The index has {found.ntotal:,} rows in {found.nlist:,} lists."))


@lpclust.command()
@options.paths("data")
@click.option("--output", "-o", metavar="FILE", required=True, help="The .lpc file to write.")
@options.overwrite
@click.option("--k-max", type=int, help="The largest k that it will be asked for.  [default: 20]")
@options.unsaved_sample
@options.metric
@options.accuracy(DEFAULT_EPS)
@options.coreset_size
@options.sketch
@options.reading
@options.running
def sketch(data: Sequence[str], output: str, overwrite: bool, **flags: object) -> None:
    """Save a small summary of the data, for elbow to use later."""
    from lpclust_dask.cli import invocation, outputs

    run = invocation.Invocation(flags)
    run.check_output("--output", output, outputs.SUMMARY, may_replace=overwrite)
    summary = run.call(lp.summarize, data)
    run.save(summary, output)
    run.show_summary(summary)


@lpclust.command()
@options.paths("files")
@click.option("--output", "-o", metavar="FILE", required=True, help="The .lpc file to write.")
@options.overwrite
@click.option(
    "--allow-repeats/--no-allow-repeats", help="Accept data that is in two of the files, and count it twice."
)
@options.common
def merge(files: Sequence[str], output: str, overwrite: bool, allow_repeats: bool, **flags: object) -> None:
    """Combine saved summaries, or saved median sketches."""
    from lpclust_dask.api.saved import open_saved
    from lpclust_dask.cli import invocation, outputs

    run = invocation.Invocation(flags)
    # A total may be updated in place. With repeats allowed, a glob that caught it would double it unnoticed.
    globs = [file for file in files if allow_repeats and glob.has_magic(file)]
    run.check_output("--output", output, outputs.SUMMARY, globs, overwrite or run.is_updated(output, files))
    total = open_saved(files, run.storage_options, allow_repeats)
    run.save(total, output)
    run.show_summary(total)


@lpclust.command()
@click.argument("file")
@options.common
def inspect(file: str, **flags: object) -> None:
    """Check a .lpc file and print what it holds."""
    from lpclust_dask.api.saved import read_saved
    from lpclust_dask.cli import invocation, tables

    run = invocation.Invocation(flags)
    result = read_saved(file, run.storage_options).to_dict()
    run.show(result, lambda: tables.print_fields(result))


@lpclust.command()
@options.paths("data")
@click.option("--minus", metavar="DATA", multiple=True, help="Files or saved sketches whose rows to delete.")
@click.option("--explain/--no-explain", help="Name the columns that carry the cost; needs --sketch paper.")
@click.option("--output", "-o", metavar="FILE", help="Save the sketch as .lpc.")
@options.overwrite
@options.accuracy(DEFAULT_MEDIAN_EPS)
@click.option("--trees", type=int, help="How many trees the rows are summed into.  [default: from --eps]")
@options.sketch
@options.reading
@options.running
def median(
    data: Sequence[str],
    minus: Sequence[str],
    explain: bool,
    output: str | None,
    overwrite: bool,
    **flags: object,
) -> None:
    """Print the cost of one cluster, from a sketch that can delete rows."""
    from lpclust_dask.api.saved import is_saved
    from lpclust_dask.cli import invocation, outputs, tables

    run = invocation.Invocation(flags)
    # A sketch that is added lives on in the output, so a total may be updated in place.
    may_replace = overwrite or run.is_updated(output, data)
    run.check_output("--output", output, outputs.SUMMARY, minus if is_saved(minus) else (), may_replace)
    if explain and flags["sketch"] != "paper" and not is_saved(data):
        raise lp.InputError("--explain needs --sketch paper: the default sketch cannot name columns")
    found = run.call(lp.median_sketch, data, minus=list(minus) or None)
    result = found.to_dict() | found.estimate()
    if explain:
        result["explain"] = found.explain()
    if output:
        run.save(found, output)
    run.show(result, lambda: tables.print_median(result, run.seconds))


@lpclust.command()
@options.paths("data")
@options.accuracy(DEFAULT_EPS)
@options.coreset_size
@options.reading
@options.running
def medoid(data: Sequence[str], **flags: object) -> None:
    """Find the row that costs least as the only centre."""
    from lpclust_dask.cli import invocation, tables

    run = invocation.Invocation(flags)
    result = run.call(lp.medoid, data).to_dict()
    run.show(result, lambda: tables.print_medoid(result))


@lpclust.command("compile")
@click.option(
    "--p",
    type=click.FloatRange(1, 2),
    multiple=True,
    help="Compile only for this p; give it again for more.  [default: all]",
)
def compile_kernels(p: Sequence[float]) -> None:
    """Compile ahead of time, so that the first job starts sooner."""
    from lpclust_dask import kernel_cache
    from lpclust_dask.api.compiling import EXPONENTS, warm_up

    place = kernel_cache.writable_folder() if kernel_cache.NUMBA_IS_CHECKED else "Numba's own cache"
    for exponent in p or EXPONENTS:
        say(f"Compiling for p={exponent:g}")
        warm_up(exponent)
    say(f"The kernels are in {place}")
