"""The files that a call reads, which its outputs must not replace or give away."""

from lpclust_dask.sources.source import Source
from lpclust_dask.store.audience import Audience
from lpclust_dask.store.listing import audience_of


def planned_files(source: Source) -> set[str]:
    """Return the URLs behind a source. That of a Zarr array is a folder, and data in memory has none."""
    urls = set()
    for piece in source.pieces:
        for segment in piece.segments:
            stored = getattr(segment, "file", None) or getattr(segment, "store", None)
            if url := getattr(stored, "url", None):
                urls.add(url)
    return urls


def planned_audience(source: Source) -> Audience:
    return audience_of(planned_files(source))
