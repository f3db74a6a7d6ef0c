"""Results in files, on disk or on S3."""

import csv
import io
import json
from collections.abc import Mapping
from typing import Any

from lpclust_dask.api.curve import Curve
from lpclust_dask.store.urls import base_name

TABLES, PICTURES = ("json", "csv"), ("png", "svg", "pdf")


def ending(url: str) -> str:
    return base_name(url).rpartition(".")[2].lower()


def as_json(result: Mapping[str, Any]) -> str:
    return json.dumps(result, indent=2, allow_nan=False)


def as_file(curve: Curve, kind: str) -> bytes:
    """Return a curve as a table or a picture. The CSV holds no text of the user's."""
    if kind in PICTURES:
        from lpclust_dask.api.plot import rendered

        return rendered(curve.figure(), kind)
    result = curve.to_dict()
    if kind == "json":
        return as_json(result).encode() + b"\n"
    text = io.StringIO()
    rows = [
        point
        | {"sizes": " ".join(map(repr, point["sizes"])), "suggested": point["k"] == result["suggested_k"]}
        for point in result["curve"]
    ]
    names = sorted(rows[0], key=lambda name: name == "silhouette")  # programs may read the others by position
    writer = csv.DictWriter(text, names, lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue().encode()
