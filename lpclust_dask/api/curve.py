"""The answer of `elbow`."""

from __future__ import annotations

from copy import deepcopy
from itertools import islice
from typing import TYPE_CHECKING

from lpclust_dask.arrays import Rows, nbytes
from lpclust_dask.curve.records import describe_curve
from lpclust_dask.curve.solution import Solution
from lpclust_dask.display import wording
from lpclust_dask.errors import InputError
from lpclust_dask.geometry.sparse import dense_if_small
from lpclust_dask.records import Record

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

    __module__ = "lpclust_dask"  # which is all that a pickle names

    def __init__(self, solution: Solution) -> None:
        self._solution: Solution | None = solution  # which a pickle leaves out
        self._costs = {k: solution.points[k].cost for k in solution.ks}
        self._keeps_columns = solution.facts.keeps_columns
        self._record: Record | None = None
        self._pickled_centres: dict[int, Rows] = {}

    def __getstate__(self) -> Record:
        """People hand pickles on, so one holds none of the sampled rows."""
        centres = self._pickled_centres if self._solution is None else _centres_to_pickle(self._suggested())
        return {"record": self.to_dict(), "keeps_columns": self._keeps_columns, "centres": centres}

    def __setstate__(self, state: Record) -> None:
        self._solution = None
        self._costs = {point["k"]: point["cost"] for point in state["record"]["curve"]}
        self._keeps_columns = state["keeps_columns"]
        self._record = state["record"]
        self._pickled_centres = state["centres"]

    def __copy__(self) -> Curve:
        return self  # a curve never changes, and a copy by way of its state would lose the rows

    def __deepcopy__(self, memo: object) -> Curve:
        return self

    @property
    def suggested_k(self) -> int | None:
        """The number of clusters that the data shows, or None if no k is clear."""
        suggested: int | None = self._described()["suggested_k"]
        return suggested

    @property
    def costs(self) -> dict[int, float]:
        """The estimated cost at each k."""
        return dict(self._costs)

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
        if k not in self._costs:
            raise InputError(f"the curve has no k={k}; it covers {min(self.costs)} to {max(self.costs)}")
        if not self._keeps_columns:
            raise InputError(
                f"the summary sketched the {self._described()['d']:,} columns and cannot give them back; "
                "`lp.assign` recovers the centres from the data"
            )
        centres = self._pickled_centres.get(k) if self._solution is None else _in_own_units(self._solution, k)
        if centres is None:
            raise InputError(
                f"a pickled curve holds no rows, and this one cannot give the centres at k={k}; "
                "save the summary instead, or use `lp.assign`"
            )
        return dense_if_small(centres.copy())

    def to_dict(self) -> Record:
        """Return what `lpclust elbow --json` prints.

        Beside these keys, it has the settings `p`, `metric`, `eps`, `seed`, `sketch` and `scaling`.

        Returns
        -------
        curve : list of dict
            For each k, its `k` and `cost`, the `low` and `high` ends of the 90% interval, and whether the
            cost is `exact`. `sizes` are the clusters' estimated rows or weights, largest first. `silhouette`
            and `calinski_harabasz` are None where they are not defined; the second is for k-means alone.
            `stability`, from 0 to 1, is measured at a few of the best ks, and is None at the others.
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
        return deepcopy(self._described())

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
        """Return what `--plot` draws: the curve, the silhouettes, the stabilities and some clustered rows."""
        from lpclust_dask.display import plot

        return plot.overview(self.to_dict(), self._suggested().projected() if self._solution else None)

    def __repr__(self) -> str:
        return wording.as_text(self.to_dict())

    def _repr_html_(self) -> str:
        from lpclust_dask.display import plot

        picture = plot.rendered(self.figure(), "svg").decode()
        return picture[picture.index("<svg") :] + wording.as_html(self.to_dict())

    def _suggested(self) -> Solution:
        """`assign` at a fixed k needs no suggestion, so there it waits until it is asked for."""
        assert self._solution is not None
        self._solution = self._solution.with_suggestion()
        return self._solution

    def _described(self) -> Record:
        if self._record is None:
            self._record = describe_curve(self._suggested())
        return self._record


def _in_own_units(solution: Solution, k: int) -> Rows | None:
    centres = solution.centres_at(k)
    if centres is None:
        return None
    in_full = solution.objective.projected(centres.astype(float, copy=False))  # shards give float32
    return solution.facts.schema.unscaled(in_full)


def _centres_to_pickle(solution: Solution) -> dict[int, Rows]:
    """Return the centres at the only or the suggested k, and at the smallest ks that give no row away."""
    assert solution.suggestion is not None
    ks = solution.ks
    main = ks[0] if len(ks) == 1 else solution.suggestion.k
    kept = {} if main is None else {main: _in_own_units(solution, main)}
    discreet = (k for k in ks if solution.points[k].fewest_rows >= _FEWEST_TO_HIDE_A_ROW)
    room = _PICKLED_BYTES
    for k in islice(discreet, _PICKLED_KS):
        centres = kept[k] if k == main else _in_own_units(solution, k)
        room -= 0 if centres is None else nbytes(centres)
        if room < 0:
            break
        kept[k] = centres
    return {k: centres for k, centres in kept.items() if centres is not None}
