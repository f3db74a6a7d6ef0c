"""The answer of `elbow`."""

from __future__ import annotations

from dataclasses import replace
from itertools import islice
from typing import TYPE_CHECKING

from lpclust_dask.api import old_pickles
from lpclust_dask.api.summaries import describe
from lpclust_dask.arrays import Rows, nbytes
from lpclust_dask.display import wording
from lpclust_dask.engine.final_stage import projection, with_suggestion
from lpclust_dask.engine.solved import Result
from lpclust_dask.errors import InputError
from lpclust_dask.geometry.objective import Objective
from lpclust_dask.geometry.sparse import dense_if_small
from lpclust_dask.records import Record
from lpclust_dask.selection.suggest import Suggestion
from lpclust_dask.solve.curve import Point, centres_of

if TYPE_CHECKING:  # pandas is an extra, and matplotlib is slow to import
    import pandas
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PICKLED_KS = 64  # whose centres a pickle keeps, at most
_PICKLED_BYTES = 32 << 20
_FEWEST_TO_HIDE_A_ROW = 3  # the median of two rows is the heavier one


class Curve:
    """The cost for each k, with a 90% interval, and a suggested k. `elbow` makes one.

    The interval covers the error of sketching the columns, of sampling the rows, and of fitting the
    centres to that sample. It also allows for how much one search differs from another.

    Examples
    --------
    >>> import lpclust_dask as lp
    >>> curve = lp.elbow([[0], [2], [4], [100], [102]], k=range(1, 4))
    >>> curve.suggested_k, curve.costs[2], curve.centres(2).tolist()
    (2, 10.0, [[2.0], [101.0]])
    """

    def __init__(self, result: Result) -> None:
        self._facts = result.facts
        self._keeps_columns = result.keeps_columns
        self._report = result.report
        self._summary = result.summary
        self._centres = result.centres
        self._projection = result.projection

    def __getstate__(self) -> dict[str, object]:
        """People hand pickles on, so one holds none of the sampled rows."""
        report = replace(self._report.without_rows(), suggestion=self._suggestion)
        kept = {"_report": report, "_centres": self._centres_to_pickle()}
        return vars(self) | kept | {"_summary": None, "_projection": None}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(old_pickles.curve_state(state))

    def __copy__(self) -> Curve:
        return self  # a curve never changes, and a copy by way of its state would lose the rows

    def __deepcopy__(self, memo: object) -> Curve:
        return self

    @property
    def suggested_k(self) -> int | None:
        """The number of clusters that the data shows, or None if no k is clear."""
        return self._suggestion.k

    @property
    def costs(self) -> dict[int, float]:
        """The estimated cost at each k."""
        return {k: point.cost for k, point in self._points.items()}

    def centres(self, k: int) -> Rows:
        """Return the centres behind the cost at k, the largest cluster's first.

        Parameters
        ----------
        k : int
            One of the ks of the curve.

        Returns
        -------
        array of shape (k, d)
            There are fewer than k if the data has fewer distinct rows. They are sparse if they would be
            over 2^24 values.

        Raises
        ------
        InputError
            If the columns were sketched, or a pickled curve left this k out. `assign` then finds them.
        """
        if k not in self._report.ks:
            raise InputError(f"the curve has no k={k}; it covers {min(self.costs)} to {max(self.costs)}")
        if not self._keeps_columns:
            raise InputError(
                f"the summary sketched the {self._facts.schema.d:,} columns and cannot give them back; "
                "`lp.assign` recovers the centres from the data"
            )
        centres = self._centres_at(k)
        if centres is None:
            raise InputError(
                f"a pickled curve holds no rows, and this one cannot give the centres at k={k}; "
                "save the summary instead, or use `lp.assign`"
            )
        centres = self._objective.projected(centres.astype(float, copy=False))  # shards give float32
        return dense_if_small(self._facts.schema.unscaled(centres))

    def to_dict(self) -> Record:
        """Return what `lpclust elbow --json` prints.

        Beside these keys, it has the settings `p`, `metric`, `eps`, `seed`, `sketch` and `scaling`.

        Returns
        -------
        curve : list of dict
            For each k, its `k` and `cost`, the `low` and `high` ends of the 90% interval, and whether the
            cost is `exact`. `sizes` are the clusters' estimated rows or weights, largest first. `silhouette`
            and `calinski_harabasz` are None where they are not defined; the second is for k-means alone.
        suggested_k : int or None
            The k that the data shows, if one is clear.
        evidence : dict or None
            Why it was suggested: the `rule`, the `bend` and the `valley_depth`.
        runners_up : list of int
            Other levels of nested clusters.
        candidates : list of int
            Weak candidates, best first, if no k is clear.
        look_next : list of int or None
            The two ends of a stretch of skipped ks in which the best one lies.
        range_too_short : bool
            Whether a better k may lie past the range.
        cost_of_one : float
            The cost of one cluster, estimated from the coreset.
        linear_estimate : dict
            The same from the linear sketch, as `cost` and `standard_error`.
        n : int
            How many rows were used. Rows of weight 0 do not count.
        d : int
            The number of columns.
        weight : float
            The total weight of the rows.
        dropped : int
            How many rows were left out for missing values.
        bytes_read : int
            The stored size of the data that was covered.
        summary_bytes : int
            The size of its summary.
        sample : dict
            Present only if a sample was read: `units` of `all_units`, what the `unit` is, their `share` of
            the bytes, and their `rows`. `n` and `weight` are then estimates.
        warnings : list of str
            The warnings about the data and the estimates.
        """
        report = self._report
        suggestion = self._suggestion
        return describe(self._facts) | {
            "metric": report.metric,
            "suggested_k": suggestion.k,
            "runners_up": list(suggestion.runners_up),
            "range_too_short": suggestion.range_too_short,
            "evidence": suggestion.evidence._asdict() if suggestion.evidence else None,
            "candidates": list(suggestion.candidates),
            "look_next": list(suggestion.look_next) if suggestion.look_next else None,
            "curve": [self._described(k, point) for k, point in self._points.items()],
            "cost_of_one": report.cost_of_one,
            "linear_estimate": {"cost": report.linear.cost, "standard_error": report.linear.error},
            "warnings": list(report.warnings),
        }

    def to_pandas(self) -> pandas.DataFrame:
        """Return a row for each k. This needs pandas."""
        import pandas

        return pandas.DataFrame(self.to_dict()["curve"])

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the curve, its interval and the suggested k.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib Axes
            Those that were drawn on.
        """
        from lpclust_dask.display import plot

        return plot.draw(self.to_dict(), ax or plot.new_axes())

    def figure(self) -> Figure:
        """Return what `--plot` draws: the curve, the silhouettes, and sampled rows coloured by cluster."""
        from lpclust_dask.display import plot

        result = self.to_dict()
        if self._summary is None:
            return plot.overview(result, self._projection)
        centres = self._centres.get(self._report.pictured_k)
        return plot.overview(result, projection(self._summary, self._report, centres))

    def __repr__(self) -> str:
        return wording.as_text(self.to_dict())

    def _repr_html_(self) -> str:
        from lpclust_dask.display import plot

        picture = plot.rendered(self.figure(), "svg").decode()
        return picture[picture.index("<svg") :] + wording.as_html(self.to_dict())

    @property
    def _objective(self) -> Objective:
        return Objective(self._facts.spec.p, self._report.metric)

    @property
    def _points(self) -> dict[int, Point]:
        return {k: self._report.points[k] for k in self._report.ks}

    @property
    def _suggestion(self) -> Suggestion:
        """`assign` at a fixed k needs none, so there it waits until it is asked for."""
        if self._summary is not None:
            self._report = with_suggestion(self._summary, self._report)
        assert self._report.suggestion is not None
        return self._report.suggestion

    def _described(self, k: int, point: Point) -> Record:
        return {
            "k": k,
            "cost": point.cost,
            "low": point.low,
            "high": point.high,
            "exact": point.exact,
            "sizes": point.sizes.tolist(),
            "calinski_harabasz": self._calinski_harabasz(k, point.cost),
            "silhouette": point.silhouette,
        }

    def _calinski_harabasz(self, k: int, cost: float) -> float | None:
        """The index splits a sum of squares, so it is defined for means alone."""
        rows = self._facts.rows
        total = self._report.cost_of_one
        is_defined = self._objective.centres_are_means and 1 < k < rows
        if not is_defined or cost <= 1e-200 * total:
            return None
        return (total / cost - 1) * (rows - k) / (k - 1)

    def _centres_at(self, k: int) -> Rows | None:
        if k in self._centres or self._summary is None or not self._keeps_columns:
            return self._centres.get(k)
        return centres_of(self._summary, self._objective, self._report.points[k])

    def _centres_to_pickle(self) -> dict[int, Rows]:
        """Return the centres at the only or the suggested k, and at the smallest ks that give no row away."""
        points = self._points
        main = next(iter(points)) if len(points) == 1 else self.suggested_k
        kept = {} if main is None else {main: self._centres_at(main)}
        discreet = (k for k, point in points.items() if point.fewest_rows >= _FEWEST_TO_HIDE_A_ROW)
        room = _PICKLED_BYTES
        for k in islice(discreet, _PICKLED_KS):
            centres = kept[k] if k == main else self._centres_at(k)
            room -= 0 if centres is None else nbytes(centres)
            if room < 0:
                break
            kept[k] = centres
        return {k: centres for k, centres in kept.items() if centres is not None}
