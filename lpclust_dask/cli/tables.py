"""Results on stdout, for people."""

import sys
from collections.abc import Mapping

from lpclust_dask.cli.flags import in_flags
from lpclust_dask.cli.text import size
from lpclust_dask.display import wording
from lpclust_dask.records import Record

_BAR_CELLS = 12
_EIGHTHS = " ▏▎▍▌▋▊▉"
_VALUES_SHOWN = 8


def print_curve(result: Record, seconds: float) -> None:
    # rich takes 50 ms to import, and only this table needs it.
    from rich.console import Console
    from rich.table import Column, Table

    head, *rows = wording.table(result)
    columns = [Column(name, justify="right", no_wrap=True) for name in ("", *head)]
    table = Table(*columns, Column(""), box=None, pad_edge=False, collapse_padding=True, padding=(0, 2))
    for cells, point in zip(rows, wording.shown(result), strict=True):
        chosen = point["k"] == result["suggested_k"]
        bar = _bar(wording.share(result, point))
        table.add_row(_mark(result, point["k"]), *cells, bar, style="bold green" if chosen else None)
    console = Console(markup=False, highlight=False, emoji=False)
    console.width = max(console.width, 120)  # a narrow terminal may wrap a line, but must not cut a number
    console.print(table)
    for note in wording.left_out(result):
        print(in_flags(note))
    print()
    print(in_flags(wording.verdict(result)))
    if not all(point["exact"] for point in result["curve"]):
        print("Each cost is that of the best clustering found; the interval allows for the search's scatter.")
    print(footer(result, seconds))


def print_median(result: Record, seconds: float) -> None:
    bounds = wording.interval(result["low"], result["high"])
    print_fields({"cost": wording.number(result["cost"]), "90% interval": bounds})
    if "explain" in result:
        draws = sum(entry["draws"] for entry in result["explain"])
        print(f"\nShares of the cost, from {draws} draws:")
        print_fields({entry["name"]: f"{entry['share']:4.0%}" for entry in result["explain"]})
    print(f"\n{footer(result, seconds)}")


def print_medoid(result: Record) -> None:
    point = result["point"] if isinstance(result["point"], dict) else {"point": result["point"]}
    print_fields({"cost": result["cost"], "row": result["row"], **point})


def print_selection(result: Record) -> None:
    sizes = result["sizes"]
    each = f"{min(sizes):,}" if min(sizes) == max(sizes) else f"{min(sizes):,} to {max(sizes):,}"
    print(f"Took {result['rows']:,} of {result['n']:,} rows, {each} from each of {len(sizes):,} clusters.")


def print_duplicates(result: Record) -> None:
    share = result["duplicates"] / (result["n"] or 1)
    print(
        f"{result['duplicates']:,} of {result['n']:,} rows ({share:.1%}) are duplicates at a cosine of "
        f"{result['similarity']:.6g}."
    )


def footer(result: Record, seconds: float) -> str:
    about = "about " if "sample" in result else ""
    return (
        f"{about}{result['n']:,} rows, {result['d']:,} columns, {size(result['bytes_read'])} read, "
        f"summary {size(result['summary_bytes'])}, {seconds:.1f} s"
    )


def print_fields(fields: Mapping[str, object]) -> None:
    """Print one name and value a line, leaving out those that are None."""
    width = max((len(wording.printable(name)) for name in fields), default=0)
    for name, value in fields.items():
        if value is not None:
            print(f"{wording.printable(name):<{width}}  {_shown(name, value)}")


def _shown(name: str, value: object) -> str:
    if isinstance(value, list):
        more = f", ... ({len(value):,} in all)" if len(value) > _VALUES_SHOWN else ""
        return ", ".join(_shown("", one) for one in value[:_VALUES_SHOWN]) + more
    if isinstance(value, float):
        return f"{value:,.0f}" if value.is_integer() and abs(value) < 1e15 else f"{value:,.7g}"
    if isinstance(value, int) and name not in ("seed", "row"):
        return size(value) if "bytes" in name else f"{value:,}"
    return wording.printable(value)


def _mark(result: Record, k: int) -> str:
    if k == result["suggested_k"]:
        return "*"
    return "?" if k in result["candidates"] else ""


def _bar(share: float) -> str:
    whole, eighths = divmod(round(share * _BAR_CELLS * 8), 8)
    if "utf" not in (sys.stdout.encoding or "").lower():
        return "#" * whole
    return "█" * whole + _EIGHTHS[eighths]
