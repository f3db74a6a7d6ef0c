"""The answer of `elbow`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from lpclust_dask.api import wording
from lpclust_dask.api.summaries import describe
from lpclust_dask.arrays import Array
from lpclust_dask.errors import InputError
from lpclust_dask.geometry.sparse import dense_if_small
from lpclust_dask.solve.report import Report

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Curve:
    """The cost for each k, with a 90% interval, and a suggested k.

    The interval covers the error of sketching the columns, of sampling the rows, and of fitting the
    centres to that sample. It does not cover a better clustering that the search missed.
    """

    def __init__(self, report: Report) -> None:
        self._report = report

    def __getstate__(self) -> dict[str, Report]:
        """People hand pickles on, so one holds none of the sampled rows."""
        return {"_report": self._report.without_rows()}

    def __copy__(self) -> Curve:
        return self  # a curve never changes, and a copy by way of its state would lose the rows

    def __deepcopy__(self, memo: object) -> Curve:
        return self

    @property
    def suggested_k(self) -> int | None:
        """The k at which the curve bends sharply or valleys part the clusters, or None if no k is clear."""
        return self._report.suggestion.k

    @property
    def costs(self) -> dict[int, float]:
        return {point.k: point.cost for point in self._report.points}

    def centres(self, k: int) -> Array:
        """Return the centres behind the cost at k, the largest cluster's first.

        There are fewer than k if the data has fewer distinct rows.
        """
        report = self._report
        if k not in self.costs:
            raise InputError(f"the curve has no k={k}; it covers {min(self.costs)} to {max(self.costs)}")
        if report.centres is None:
            raise InputError(
                f"the summary sketched the {report.facts.schema.d:,} columns and cannot give them back; "
                "`lp.assign` or `lpclust assign` recovers the centres from the data"
            )
        centres = report.centres.get(k)
        if centres is None:
            raise InputError(
                f"a pickled curve holds no rows, and this one cannot give the centres at k={k}; "
                "save the summary instead, or use `lp.assign`"
            )
        return dense_if_small(report.facts.schema.unscaled(centres))

    def to_dict(self) -> dict[str, Any]:
        """Return what `lpclust elbow --json` prints."""
        report, suggestion = self._report, self._report.suggestion
        return describe(report.facts) | {
            "suggested_k": suggestion.k,
            "runners_up": list(suggestion.runners_up),
            "range_too_short": suggestion.range_too_short,
            "evidence": suggestion.evidence._asdict() if suggestion.evidence else None,
            "candidates": list(suggestion.candidates),
            "look_next": list(suggestion.look_next) if suggestion.look_next else None,
            "curve": [vars(point) | {"sizes": list(point.sizes)} for point in report.points],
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

    def figure(self) -> Figure:
        """Return what `--plot` draws: the curve, the silhouettes, and sampled rows coloured by cluster."""
        from lpclust_dask.api.plot import overview

        return overview(self.to_dict(), self._report.projection)

    def __repr__(self) -> str:
        result = self.to_dict()
        rows = wording.table(result)
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.rjust, row, widths)).rstrip() for row in rows]
        return "\n".join([*lines, *wording.left_out(result), wording.verdict(result)])

    def _repr_html_(self) -> str:
        from lpclust_dask.api.plot import rendered

        result = self.to_dict()
        head, *body = wording.table(result)  # numbers and our own words only, so nothing to escape
        rows = ["".join(f"<th>{cell}</th>" for cell in head)]
        rows += ["".join(f"<td>{cell}</td>" for cell in row) for row in body]
        picture = rendered(self.figure(), "svg").decode()
        table = "".join(f"<tr>{row}</tr>" for row in rows)
        notes = "".join(f"<p>{note}</p>" for note in wording.left_out(result))
        verdict = wording.verdict(result).replace("\n", "<br>")
        return f"{picture[picture.index('<svg') :]}<p>{verdict}</p><table>{table}</table>{notes}"
