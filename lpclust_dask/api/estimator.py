"""The scikit-learn estimator. Importing this module imports scikit-learn."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from numbers import Integral, Real
from typing import Any, Literal, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, ClusterMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data

from lpclust_dask.api.assigning import assign
from lpclust_dask.api.fitting import Given
from lpclust_dask.api.job_setup import JobSetup
from lpclust_dask.arrays import Array
from lpclust_dask.engine import labelling
from lpclust_dask.engine.dask.choice import SYNCHRONOUS, THREADS, chosen
from lpclust_dask.engine.passes import Job
from lpclust_dask.errors import InputError
from lpclust_dask.solve.centres import Centres
from lpclust_dask.sources.batches import Layout
from lpclust_dask.sources.matching import column_labels, column_order, is_mere_numbering


class Clusterer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, BaseEstimator):
    """k-means (p = 2), k-medians (p = 1) or anything between, which can choose k itself.

    X may be dense, sparse, or a Dask array or frame. Results are NumPy arrays.

    Parameters
    ----------
    n_clusters : int or "auto"
        "auto" takes the suggested k, and `fit` raises a ValueError if there is no clear one.
    p : float from 1 to 2
        A row costs its l_p distance to its centre, to the power p.
    k_max : int
        The largest k that "auto" may choose.
    random_state : int, RandomState or None
        None is seed 0, so that a fit can be repeated.
    eps : float
        The relative error of the summary that the centres are fitted to.
    refine : int
        Lloyd passes over all rows after that.

    Attributes
    ----------
    cluster_centers_ : array of shape (n_clusters_, n_features_in_), sparse if dense would be huge
    labels_ : array of shape (n_samples,)
    inertia_ : float
        The exact cost of the training rows.
    n_clusters_ : int
    curve_ : Curve
        The cost for each k that was considered.
    """

    # An estimator that was pickled by release 0.2.0 has neither.
    _names: tuple[str, ...] = ()
    _weights_column: str | None = None

    def __init__(
        self,
        n_clusters: int | Literal["auto"] = "auto",
        p: float = 2,
        k_max: int = 20,
        random_state: Any = None,
        *,
        eps: float = 0.05,
        refine: int = 0,
    ) -> None:
        self.n_clusters = n_clusters
        self.p = p
        self.k_max = k_max
        self.random_state = random_state
        self.eps = eps
        self.refine = refine

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Find the centres, and label the rows of X. `y` is ignored. `sample_weight` may name a column."""
        X, options = self._checked(X, sample_weight, reset=True)
        options |= {"k_max": self.k_max, "p": self.p, "eps": self.eps, "refine": self.refine}
        try:
            found = assign(X, self.n_clusters, seed=self._seed(), **options)
        except InputError as error:  # which speaks of the command's flags
            raise InputError(str(error).replace("--k-max", "k_max").replace("--k", "n_clusters")) from None
        self.cluster_centers_, self.labels_, self.inertia_ = found.centres, found.labels, found.cost
        self.n_clusters_, self.n_features_in_ = found.centres.shape
        self.curve_, self._p = found.curve, found.p
        return self

    def predict(self, X: Any) -> Array:
        """Return each row's nearest centre."""
        with self._job(X) as (job, centres):
            return np.concatenate([clusters for clusters, _ in labelling.label(job, centres).held])

    def transform(self, X: Any) -> Array:
        """Return the l_p distance from each row to every centre."""
        with self._job(X) as (job, centres):
            return labelling.distances(job, centres)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return the cost of X at the centres, negated so that more is better."""
        with self._job(X, sample_weight) as (job, centres):
            return -float(labelling.label(job, centres, hold=False).tally.costs.sum())

    @property
    def _n_features_out(self) -> int:
        return self.n_clusters_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    @contextmanager
    def _job(self, X: Any, sample_weight: Any = None) -> Iterator[tuple[Job, Centres]]:
        check_is_fitted(self, "cluster_centers_")
        X, options = self._checked(X, sample_weight, reset=False)
        setup = JobSetup(options)
        source = Given.of(setup, X, self.cluster_centers_, None, self._p)
        with setup.job(X, source.spec, like=source.like) as (job, schema):
            yield job, source.choose(setup, job, schema).centres

    def _checked(self, X: Any, weights: Any, reset: bool) -> tuple[Any, dict[str, Any]]:
        """Return the data and the options to read it with. Data in memory stays in this process."""
        if reset:
            self._weights_column = weights if isinstance(weights, str) else None
        features = self._features(X, weights, reset)
        if hasattr(X, "to_delayed"):  # scikit-learn would compute it whole
            return X, {"weights": weights, "columns": self._columns(features, reset)}
        if isinstance(weights, str):
            weights = _column(X, weights)
        if features != list(column_labels(X)):
            X = X.select(features) if hasattr(type(X), "column_names") else X[features]
        checks = {"accept_sparse": "csr", "dtype": [np.float64, np.float32], "ensure_min_samples": int(reset)}
        X = validate_data(self, X, reset=reset, **checks)
        if weights is not None:
            weights = np.full(X.shape[0], weights) if isinstance(weights, Real) else np.asarray(weights)
            if reset and not weights.any():
                raise InputError("sample_weight must hold a weight above zero")
        return X, {"weights": weights, "scheduler": SYNCHRONOUS if chosen(None) == SYNCHRONOUS else THREADS}

    def _features(self, X: Any, weights: Any, reset: bool) -> list[Hashable]:
        """Return the labels of X's features, in the fitted order where scikit-learn does not see to that."""
        barred = {self._weights_column, weights if isinstance(weights, str) else None} - {None}
        labels = [label for label in column_labels(X) if label not in barred]
        names = tuple(map(str, labels))
        if reset:
            self._names = names
        is_checked = hasattr(self, "feature_names_in_") and all(isinstance(x, str) for x in labels)
        if is_checked or not names or not self._names:
            return labels
        if is_mere_numbering(self._names, names):
            return labels
        order = column_order(
            Layout(len(self._names), self._names), len(names), names, "X", allow_others=False
        )
        return labels if order is None else [labels[place] for place in order]

    def _columns(self, labels: list[Hashable], reset: bool) -> list[str] | None:
        """Return the columns to read of a Dask frame: all of them, and later the same by name."""
        if reset:
            self.__dict__.pop("feature_names_in_", None)
            if labels and all(isinstance(label, str) for label in labels):
                self.feature_names_in_ = np.array(labels, object)
        return list(map(str, getattr(self, "feature_names_in_", labels))) if labels else None

    def _seed(self) -> int:
        if self.random_state is None or isinstance(self.random_state, Integral):
            return int(self.random_state or 0)
        return int(check_random_state(self.random_state).randint(2**31))


def _column(frame: Any, name: str) -> Any:
    if name in column_labels(frame):
        return frame[name]
    if name in getattr(getattr(frame, "index", None), "names", ()):
        return frame.index.get_level_values(name)
    raise InputError(f"sample_weight: X has no column {name!r}")
