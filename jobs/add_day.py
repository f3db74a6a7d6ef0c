"""Sketch one day's data into STORE/days/DAY.lpc, and bring STORE/total.lpc up to date.

The total is merged afresh from the days' summaries, and each write is atomic. So running a day again
replaces it and counts nothing twice, and a run that is killed loses nothing that was saved before.

A day whose files have no rows is saved, and adds nothing. A day with no files is an error, since its data
may only be late.
"""

import argparse
from collections.abc import Sequence
from datetime import date

import fsspec

import lpclust_dask as lp


def add_day(summary: lp.Summary, day: date, store: str, allow_repeats: bool = False) -> lp.Summary:
    days: dict[str, lp.Summary | str] = {name: f"{store}/days/{name}" for name in saved_days(store)}
    days[f"{day}.lpc"] = summary
    # First, so that a refused day is not saved.
    total = merged([days[name] for name in sorted(days)], allow_repeats)
    summary.save(f"{store}/days/{day}.lpc")
    total.save(f"{store}/total.lpc")
    return total


def saved_days(store: str) -> list[str]:
    """Use `ls`, because `glob` answers a listing that fails with no matches."""
    fs, path = fsspec.url_to_fs(store, use_listings_cache=False)
    try:
        found = fs.ls(f"{path}/days", detail=False)
    except FileNotFoundError:
        return []
    return [name.rpartition("/")[2] for name in found if name.endswith(".lpc")]


def merged(days: Sequence[lp.Summary | str], allow_repeats: bool) -> lp.Summary:
    """Merge by halves: few summaries are in memory, and no row is resampled once for every day."""
    if len(days) == 1:
        return loaded(days[0])
    half = len(days) // 2
    early = merged(days[:half], allow_repeats)
    late = merged(days[half:], allow_repeats)
    if not (early.n and late.n):  # without rows, a day's columns may be a guess
        return early if early.n else late
    return early.merge(late, allow_repeats=allow_repeats)


def loaded(day: lp.Summary | str) -> lp.Summary:
    summary = lp.load(day) if isinstance(day, str) else day
    if not isinstance(summary, lp.Summary):
        raise lp.InputError(f"{day} is not a summary; move it out of the store")
    return summary


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="+", help="the day's files, folders or globs")
    parser.add_argument("--day", required=True, type=date.fromisoformat, help="such as 2025-01-31")
    parser.add_argument("--store", required=True, help="the folder of summaries, on disk or on S3")
    parser.add_argument("--scheduler", help="an address or a scheduler file; default: DASK_SCHEDULER_ADDRESS")
    parser.add_argument("--p", type=float, default=2, help="the same on every day")
    parser.add_argument("--allow-repeats", action="store_true", help="if some days really are identical")
    args = parser.parse_args()
    try:
        summary = lp.summarize(args.data, p=args.p, scheduler=args.scheduler)
        total = add_day(summary, args.day, args.store.rstrip("/"), args.allow_repeats)
    except (lp.InputError, lp.ClusterError, OSError) as error:
        message = str(error).replace("`allow_repeats=True`", "--allow-repeats")
        parser.exit(75 if getattr(error, "may_pass", False) else 2, f"Error: {message}\n")
    print(f"{args.day} has {summary.n:,} rows, and the total has {total.n:,}.")


if __name__ == "__main__":
    main()
