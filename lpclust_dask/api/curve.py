"""The answer of `elbow`."""

from __future__ import annotations

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from lpclust_dask.api import wording
from lpclust_dask.api.summaries import describe
from lpclust_dask.arrays import Array
from lpclust_dask.errors import InputError
from lpclust_dask.solve.report import Report

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes


class Curve:
    """The cost for each k, with a 90% interval, and a suggested k.

    The interval covers the error of sketching the columns, of sampling the rows, and of fitting the
    centres to that sample. It does not cover a better clustering that the search missed.
    """

    def __init__(self, report: Report) -> None:
        self._report = report

    @property
    def suggested_k(self) -> int | None:
        """Where the curve bends, or None if it has no clear elbow."""
        return self._report.suggestion.k

    @property
    def costs(self) -> dict[int, float]:
        return {point.k: point.cost for point in self._report.points}

    def centres(self, k: int) -> Array:
        """Return the centres behind the cost at k, the largest cluster's first.

        There are fewer than k if the data has fewer distinct rows.
        """
        report = self._report
        if k not in report.labels:
            raise InputError(
                f"the curve has no k={k}; it covers {min(report.labels)} to {max(report.labels)}"
            )
        if report.centres is None:
            raise InputError(
                f"the summary sketched the {report.facts.schema.d:,} columns and cannot give them back; "
                "`lp.assign` or `lpclust assign` recovers the centres from the data"
            )
        return report.facts.schema.unscaled(report.centres[k])

    def to_dict(self) -> dict[str, Any]:
        """Return what `lpclust elbow --json` prints."""
        report = self._report
        return describe(report.facts) | {
            "suggested_k": report.suggestion.k,
            "runners_up": list(report.suggestion.runners_up),
            "range_too_short": report.suggestion.range_too_short,
            "curve": [asdict(point) | {"sizes": list(point.sizes)} for point in report.points],
            "cost_of_one": report.cost_of_one,
            "linear_estimate": {"cost": report.linear.cost, "standard_error": report.linear.error},
            "warnings": list(report.warnings),
        }

    def to_pandas(self) -> pandas.DataFrame:
        """Return a row for each k. This needs pandas."""
        import pandas

        return pandas.DataFrame(self.to_dict()["curve"])

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the curve, its interval and the suggested k, on `ax` or on a new figure."""
        from lpclust_dask.api.plot import draw

        if ax is None:
            import matplotlib.pyplot as plt

            ax = plt.subplots(layout="constrained")[1]
        return draw(self.to_dict(), ax)

    def __repr__(self) -> str:
        rows = wording.table(self.to_dict())
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.rjust, row, widths)).rstrip() for row in rows]
        return "\n".join([*lines, wording.verdict(self.to_dict())])

    def _repr_html_(self) -> str:
        from lpclust_dask.api.plot import rendered

        result = self.to_dict()
        head, *body = wording.table(result)  # numbers and our own words only, so nothing to escape
        rows = ["".join(f"<th>{cell}</th>" for cell in head)]
        rows += ["".join(f"<td>{cell}</td>" for cell in row) for row in body]
        picture = rendered(result, "svg").decode()
        table = "".join(f"<tr>{row}</tr>" for row in rows)
        return f"{picture[picture.index('<svg') :]}<table>{table}</table><p>{wording.verdict(result)}</p>"
