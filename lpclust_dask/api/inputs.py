"""The files that a call reads, which its outputs must not replace."""

from lpclust_dask.sources import Dataset


def planned_files(dataset: Dataset) -> set[str]:
    """Return the URLs behind a dataset. That of a Zarr array is a folder, and data in memory has none."""
    segments = (segment for piece in dataset.pieces for segment in piece.segments)
    places = (getattr(segment, "file", segment) for segment in segments)
    return {url for place in places if (url := getattr(place, "url", None))}
