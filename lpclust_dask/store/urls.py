"""Move about in a URL, and keep all of it that is not its path.

In a chained URL such as zip://rows/a.csv::s3://bucket/b.zip, the path is in the first link that has one.
"""

import os
from typing import NamedTuple

from lpclust_dask.store.access import Location, filesystem, is_local, shown


class Url(NamedTuple):
    start: str  # up to the first ://
    place: str  # a host and a login, if there are any, and the path
    chain: str  # from the next :: on

    @classmethod
    def of(cls, url: str) -> "Url":
        if is_local(url):
            return cls("", url, "")
        scheme, _, rest = url.partition("://")
        place = rest.partition("::")[0]
        return cls(f"{scheme}://", place, rest.removeprefix(place))

    def at(self, place: str) -> str:
        """Return the URL of another place in the same store. It is valid in any working directory."""
        links, _, last = self.chain.rpartition("::")
        is_relative = last and "://" not in last
        chain = f"{links}::{os.path.abspath(os.path.expanduser(last))}" if is_relative else self.chain
        return self.start + place + chain


def for_workers(folder: Location) -> str:
    """Return a folder's URL in a form that does not depend on the working directory."""
    text = os.fspath(folder)
    url = Url.of(filesystem(text)[1] if is_local(text) else text)
    return url.at(url.place.rstrip("/"))


def join(folder: str, name: str) -> str:
    url = Url.of(folder)
    is_archive_root = url.chain and not url.place
    return url.at(name if is_archive_root else f"{url.place.rstrip('/')}/{name}")


def parent(file: str) -> str:
    """Return the folder above, or "" at the top of a store."""
    url = Url.of(file)
    above = url.place.rstrip("/").rpartition("/")[0]
    return url.at(above) if above or (url.chain and url.place) else ""


def base_name(file: Location) -> str:
    """Return the last name of the path, without a query."""
    url = Url.of(os.fspath(file))
    return shown(url.start + url.place).rpartition("/")[2]
