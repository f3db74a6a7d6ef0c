"""Describing, evening out, deduplicating and selecting, on real embeddings and their text."""

from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import lpclust_dask as lp
from benchmarks.embeddings import real_file, real_rows
from benchmarks.measure import Table, in_new_process, in_turns, peak_megabytes, python, timed
from lpclust_dask.arrays import Array
from lpclust_dask.records import Record

_FILE_ROWS = 35_000
_SIMILARITIES = 0.99, 0.95, 0.9, 0.8
_ROUNDING = 1e-5  # of a cosine in faiss
_K = 300


def describe(scratch: Path) -> Table:
    """The whole of `assign` with `describe`, against reading the text and counting its words."""
    from sklearn.feature_extraction.text import CountVectorizer

    data = _as_parquet(real_rows(), scratch / "data")

    def count_words() -> None:
        CountVectorizer().fit_transform(pq.read_table(data, columns=["text"])["text"].to_pylist())

    for k in 20, 100, 1000, 10_000:
        fit = partial(lp.assign, data, k)
        plain, described, peer = in_turns(fit, partial(fit, describe="text"), count_words, repeats=3)
        yield {
            "k": f"{k:,}",
            "`assign`": f"{plain:.2f} s",
            "With `describe`": f"{described:.2f} s",
            "`CountVectorizer`": f"{peer:.2f} s",
        }


def max_size(_: Path) -> Table:
    """`max_size=1.1` against no limit. Sizes are multiples of the mean, and the worst of 3 seeds counts."""
    for name, k in ("dictionary", 300), ("dictionary", 3000), ("fashion", 50):
        fit = partial(lp.assign, real_rows(name), k)
        pairs = [(fit(seed=seed), fit(seed=seed, max_size=1.1)) for seed in range(3)]
        largest = np.max([[max(one.sizes) / np.mean(one.sizes) for one in pair] for pair in pairs], axis=0)
        seconds = in_turns(fit, partial(fit, max_size=1.1), repeats=3)
        yield {
            "Data": name,
            "k": f"{k:,}",
            "The largest cluster": f"{largest[1]:.3f}, from {largest[0]:.2f}",
            "Cost": f"{max(even.cost / plain.cost for plain, even in pairs) - 1:+.1%}",
            "Time": f"{seconds[1]:.1f} s, from {seconds[0]:.1f} s",
        }


def deduplicate(scratch: Path) -> Table:
    """The whole command, against faiss's search of all pairs in memory."""
    import faiss

    rows = real_rows()
    data = _as_parquet(rows, scratch / "data")
    exact = faiss.IndexFlatIP(rows.shape[1])
    exact.add(rows)
    exact_seconds, (starts, cosines, twins) = timed(partial(exact.range_search, rows, min(_SIMILARITIES)))
    owners = np.repeat(np.arange(len(rows)), np.diff(starts.astype(np.int64)))
    for similarity in _SIMILARITIES:
        words = "deduplicate", data, "--similarity", similarity, "-o", scratch / "out", "--overwrite"
        seconds, _ = timed(partial(python, "-m", "lpclust_dask", *words), repeats=3)
        gone = pq.read_table(scratch / "out")["row"].to_numpy()
        is_pair = (cosines >= similarity + _ROUNDING) & (owners != twins)
        is_left = is_pair & ~np.isin(owners, gone) & ~np.isin(twins, gone)
        yield {
            "Similarity": similarity,
            "Duplicates": f"{len(gone):,}",
            "Still have a twin": f"{len(set(owners[is_left])) / len(set(owners[is_pair])):.1%}",
            "Time": f"{seconds:.1f} s",
            "All pairs": f"{exact_seconds:.0f} s, {exact_seconds / seconds:.0f}x",
        }


def growth(scratch: Path) -> Table:
    """Each job on a tenth of phrases.npy and on all of it, in a new process. k is 300."""
    rows = real_rows("phrases")
    folders = [
        _as_parquet(rows[:count], scratch / str(count) / "data") for count in (len(rows) // 10, len(rows))
    ]
    for job in "assign", "describe", "max_size", "partition", "select", "deduplicate", "index":
        small, large = (in_new_process("curation.measured", job, str(folder)) for folder in folders)
        yield {
            "Job": f"`{job}`",
            "Time": f"{small['seconds']:.1f} s, {large['seconds']:.1f} s",
            "Peak memory": f"{small['megabytes']:,.0f} MB, {large['megabytes']:,.0f} MB",
        }


def measured(job: str, data: str) -> Record:
    beside = Path(data).with_name
    jobs = {
        "assign": lambda: lp.assign(data, _K, beside(job)),
        "describe": lambda: lp.assign(data, _K, beside(job), describe="text"),
        "max_size": lambda: lp.assign(data, _K, beside(job), max_size=1.1),
        "partition": lambda: lp.assign(data, _K, beside(job), keep="*", partition=True),
        "select": lambda: lp.select(
            beside("partition"), pq.read_table(data, columns=[]).num_rows // 5, beside(job)
        ),
        "deduplicate": lambda: lp.deduplicate(data, 0.95, beside(job)),
        "index": lambda: lp.index(data, _K, beside(job)),
    }
    seconds, _ = timed(jobs[job])
    return {"seconds": seconds, "megabytes": peak_megabytes()}


def _as_parquet(rows: Array, folder: Path) -> Path:
    """The text is the dictionary's, over again if there are more rows."""
    passages = pa.array(real_file("dictionary.txt").read_text().split("\n"))
    folder.mkdir(parents=True)
    for start in range(0, len(rows), _FILE_ROWS):
        part = rows[start : start + _FILE_ROWS]
        text = passages.take(np.arange(start, start + len(part)) % len(passages))
        vectors = pa.FixedSizeListArray.from_arrays(part.ravel(), rows.shape[1])
        pq.write_table(pa.table({"text": text, "v": vectors}), folder / f"{start}.parquet")
    return folder
