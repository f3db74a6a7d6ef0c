"""The files that a call reads, which its outputs must not replace."""

from lpclust_dask.sources import Dataset


def planned_files(dataset: Dataset) -> set[str]:
    """Return the URLs behind a dataset. That of a Zarr array is a folder, and data in memory has none."""
    urls = set()
    for piece in dataset.pieces:
        for segment in piece.segments:
            stored = getattr(segment, "file", segment)
            if url := getattr(stored, "url", None):
                urls.add(url)
    return urls
