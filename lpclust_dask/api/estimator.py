"""The scikit-learn estimator. Importing this module imports scikit-learn."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from numbers import Integral, Real
from typing import TYPE_CHECKING, Literal, Self, TypeGuard
from weakref import WeakKeyDictionary

import numpy as np
from dask.system import CPU_COUNT
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, ClusterMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data

from lpclust_dask.api.assigning import assign
from lpclust_dask.api.centre_plans import LabelPlan, checked_k
from lpclust_dask.api.copying import CopiedWhole
from lpclust_dask.api.jobs import open_job
from lpclust_dask.api.online import Goal, OnlineFit
from lpclust_dask.arrays import Array, Rows
from lpclust_dask.errors import InputError
from lpclust_dask.executors.dask import choice
from lpclust_dask.executors.executor import Held
from lpclust_dask.executors.map_combine import Pass
from lpclust_dask.geometry.objective import Objective
from lpclust_dask.model.centres import Centres
from lpclust_dask.model.labels import clusters_of, distances_of
from lpclust_dask.model.model import Model
from lpclust_dask.notices import Warnings
from lpclust_dask.passes.job import Job
from lpclust_dask.passes.label_rows import label
from lpclust_dask.records import Record
from lpclust_dask.schema.schema import Schema
from lpclust_dask.settings import Keywords, Settings
from lpclust_dask.sources.matching import column_labels, column_order, is_mere_numbering
from lpclust_dask.sources.objects.arrays import is_lazy
from lpclust_dask.sources.piece_reader import PieceReader
from lpclust_dask.spec import DEFAULT_EPS, DEFAULT_K_MAX, DEFAULT_P, LP, MAX_K, whole

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa

_AS_GIVEN: Keywords = {"standardize": False, "na_values": ()}  # as KMeans takes its data
_OUR_NAMES = {"`k`": "`n_clusters`", "`seed`": "`random_state`"}  # for those of `assign`

# Kept beside the estimators, since scikit-learn forbids `predict` to change one, and a pickle needs none.
_last_models: WeakKeyDictionary[Clusterer, Model] = WeakKeyDictionary()


class Clusterer(CopiedWhole, ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, BaseEstimator):
    """A scikit-learn estimator for k-means, k-medians or anything between, which can choose k itself.

    It needs the `sklearn` extra. X may be dense, sparse, or a Dask array or frame. Results are NumPy arrays.
    It also has scikit-learn's usual methods, such as `fit_predict`.

    Parameters
    ----------
    n_clusters : int or "auto", default "auto"
        "auto" takes the suggested k, and `fit` raises a ValueError if there is no clear one.
    p : float from 1 to 2, default 2
        A row costs its l_p distance to its centre, to the power p.
    k_max : int, default 20
        The largest k that "auto" may choose.
    random_state : int, RandomState or None, default None
        None is seed 0, so that a fit can be repeated.
    metric : "lp" or "cosine", default "lp"
        Under "cosine" a row costs 1 - cos, and the centres have length 1.
    eps : float, default 0.05
        The relative error of the summary that the centres are fitted to.
    refine : int, default 0
        How many passes of Lloyd's method to make over all rows, after the fit to the summary.
    n_jobs : int or None, default None
        How many threads this process uses, which changes no result. None takes Dask's `num_workers`, or else
        all cores. -1 is all cores, and -2 all but one. It does not limit a cluster's workers.

    Attributes
    ----------
    cluster_centers_ : array of shape (n_clusters_, n_features_in_)
        The centres. They are sparse if they would be over 2^24 values.
    labels_ : array of shape (n_samples,)
        The cluster of each training row.
    inertia_ : float
        The exact cost of the training rows.
    n_clusters_ : int
        The number of clusters that were fitted.
    curve_ : Curve
        The cost for each k that was considered.

    Examples
    --------
    >>> import lpclust_dask as lp
    >>> fitted = lp.Clusterer(2).fit([[0], [2], [4], [100], [102]])
    >>> fitted.inertia_, fitted.predict([[90]]).tolist()
    (10.0, [1])
    """

    __module__ = "lpclust_dask"  # which is all that a pickle names

    def __init__(
        self,
        n_clusters: int | Literal["auto"] = "auto",
        p: float = DEFAULT_P,
        k_max: int = DEFAULT_K_MAX,
        random_state: int | np.random.RandomState | None = None,
        *,
        metric: str = LP,
        eps: float = DEFAULT_EPS,
        refine: int = 0,
        n_jobs: int | None = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.p = p
        self.k_max = k_max
        self.random_state = random_state
        self.metric = metric
        self.eps = eps
        self.refine = refine
        self.n_jobs = n_jobs

    def __getstate__(self) -> Record:
        """The keys are the attributes' names, and so those must stay from release to release."""
        online = getattr(self, "_online", None)
        return vars(self) | ({"_online": online.to_record()} if online else {})

    def __setstate__(self, state: Record) -> None:
        online = state.get("_online")
        self.__dict__.update(state | ({"_online": OnlineFit.from_record(online)} if online else {}))

    def fit(self, X: object, y: object = None, sample_weight: object = None) -> Self:
        """Find the centres, and label the rows of X.

        Parameters
        ----------
        X : array, sparse matrix, data frame, or Dask array or frame
            The rows to cluster.
        y : object, optional
            Ignored. It is there for scikit-learn's pipelines.
        sample_weight : array or str, optional
            A weight for each row, or the name of a column of X.

        Returns
        -------
        Clusterer
            This estimator.
        """
        self._weights_column = sample_weight if isinstance(sample_weight, str) else None
        X, options = self._checked(X, sample_weight, reset=True)
        options |= {"k_max": self.k_max, "p": self.p, "eps": self.eps, "refine": self.refine}
        with _in_our_names():
            found = assign(X, self.n_clusters, metric=self.metric, seed=self._seed(), **options)
        self.cluster_centers_ = found.centres
        self.labels_ = found.labels
        self.inertia_ = found.cost
        self.n_clusters_, self.n_features_in_ = found.centres.shape
        self.curve_ = found.curve
        self._p = found.p
        self._metric = found.metric
        self._sizes = np.array(found.sizes)
        self._online: OnlineFit | None = None
        return self

    def partial_fit(self, X: object, y: object = None, sample_weight: object = None) -> Self:
        """Add a batch that is in memory, and fit the centres to a summary of all batches so far.

        Their order matters little, and the clusters keep their numbers. `labels_` and `inertia_` are then
        this batch's. After `fit`, its centres stand in for its rows, and after pickling, means of a few rows
        each do. It starts from `cluster_centers_`, also if you have edited them. `refine` has no effect here.

        Parameters
        ----------
        X : array, sparse matrix or data frame
            The next batch of rows.
        y : object, optional
            Ignored. It is there for scikit-learn's pipelines.
        sample_weight : array or str, optional
            A weight for each row, or the name of a column of X.

        Returns
        -------
        Clusterer
            This estimator.
        """
        if is_lazy(X):
            raise InputError("`partial_fit` takes a batch that is in memory; give a Dask collection to `fit`")
        is_first = not hasattr(self, "cluster_centers_")
        if is_first:
            self._weights_column = sample_weight if isinstance(sample_weight, str) else None
        rows, weights = self._in_memory(X, sample_weight, reset=is_first)
        with _in_our_names():
            earlier = None if is_first else self._model()
            online = self._online_fit(rows, earlier)
            model = online.update(rows, weights, earlier, self._threads())
            here = choice.Threads(self._threads())
            found = assign(
                rows, centres=model, allow_drift=True, weights=weights, scheduler=here, **_AS_GIVEN
            )
        self.cluster_centers_ = found.centres
        self.labels_ = found.labels
        self.inertia_ = found.cost
        self.n_clusters_ = found.k
        self.curve_ = online.curve
        self._p = found.p
        self._metric = found.metric
        self._online = online
        return self

    def predict(self, X: object) -> Array:
        """Find each row's nearest centre.

        Parameters
        ----------
        X : array, sparse matrix, data frame, or Dask array or frame
            The rows to label.

        Returns
        -------
        array of shape (n_samples,)
            The number of each row's cluster.
        """
        model = self._model()
        if not is_lazy(X):
            return model.answers(clusters_of, self._rows(X, None, reset=False), None, self._threads())
        with _job(X, model, self._lazy_options(X, None, reset=False)) as job:
            return _for_each_row(job, model, clusters_of)

    def transform(self, X: object) -> Array:
        """Measure how far each row is from every centre.

        Parameters
        ----------
        X : array, sparse matrix, data frame, or Dask array or frame
            The rows to measure.

        Returns
        -------
        array of shape (n_samples, n_clusters_)
            The l_p distances, or 1 - cos.
        """
        model = self._model()
        if not is_lazy(X):
            return model.answers(distances_of, self._rows(X, None, reset=False), None, self._threads())
        with _job(X, model, self._lazy_options(X, None, reset=False)) as job:
            return _for_each_row(job, model, distances_of)

    def score(self, X: object, y: object = None, sample_weight: object = None) -> float:
        """Measure the cost of X at the fitted centres.

        Parameters
        ----------
        X : array, sparse matrix, data frame, or Dask array or frame
            The rows to measure.
        y : object, optional
            Ignored. It is there for scikit-learn's pipelines.
        sample_weight : array or str, optional
            A weight for each row, or the name of a column of X.

        Returns
        -------
        float
            The cost, negated so that more is better.
        """
        model = self._model()
        X, options = self._checked(X, sample_weight, reset=False)
        with _job(X, model, options) as job:
            done = label(job, Held(model), hold=False)
        return -float(done.tally.costs.sum())

    @property
    def _n_features_out(self) -> int:
        return self.n_clusters_

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _model(self) -> Model:
        """Users of scikit-learn may edit `cluster_centers_`, so they are looked at in each call."""
        check_is_fitted(self, "cluster_centers_")
        model = _last_models.get(self)
        objective = Objective(self._p, self._metric)
        if (
            model is None
            or model.objective != objective
            or not _are_equal(model.scaled_centres(), self.cluster_centers_)
        ):
            model = Model(self.cluster_centers_, self._p, metric=self._metric)
            _last_models[self] = model
        return model

    def _online_fit(self, rows: Rows, model: Model | None) -> OnlineFit:
        k = checked_k(self.n_clusters)
        k_max = k or whole("k_max", self.k_max, 2, MAX_K)
        objective = Objective.checked(self.p, self.metric)
        goal = Goal(k, k_max, objective.p, objective.metric, self.eps)
        if model is None:
            return OnlineFit.starting(goal, self._seed(), rows)
        are_unchanged = goal == self._online.goal if self._online else objective == model.objective
        if not are_unchanged or model.k > k_max:
            raise InputError(
                "the parameters have changed since the last fit; call `fit`, or use a new estimator"
            )
        if self._online:
            return self._online
        online = OnlineFit.starting(goal, self._seed(), rows)
        online.take_over(model, self._sizes)
        return online

    def _threads(self) -> int:
        if self.n_jobs is None:
            return choice.local_threads(None)
        if isinstance(self.n_jobs, bool) or not isinstance(self.n_jobs, Integral) or self.n_jobs == 0:
            raise InputError(f"`n_jobs` must be None or a whole number other than 0; got {self.n_jobs!r}")
        return int(self.n_jobs if self.n_jobs > 0 else max(1, CPU_COUNT + 1 + self.n_jobs))

    def _checked(self, X: object, weights: object, reset: bool) -> tuple[object, Keywords]:
        """Return the data and the options to read it with. Data in memory stays in this process."""
        if is_lazy(X):  # scikit-learn would compute it whole
            return X, self._lazy_options(X, weights, reset)
        here = choice.Threads(self._threads())
        rows, row_weights = self._in_memory(X, weights, reset)
        return rows, {"weights": row_weights, "scheduler": here, **_AS_GIVEN}

    def _in_memory(self, X: object, weights: object, reset: bool) -> tuple[Rows, Array | None]:
        """Return the rows and their weights."""
        row_weights = _column(X, weights) if isinstance(weights, str) else weights
        rows = self._rows(X, weights, reset)
        if row_weights is None:
            return rows, None
        if isinstance(row_weights, Real):
            row_weights = np.full(rows.shape[0], row_weights)
        row_weights = np.asarray(row_weights)
        if reset and not row_weights.any():
            raise InputError("`sample_weight` must hold a weight above zero")
        return rows, row_weights

    def _lazy_options(self, X: object, weights: object, reset: bool) -> Keywords:
        here = choice.Threads(self._threads())
        is_here = choice.is_this_process(choice.chosen(None))
        columns = self._columns(self._features(X, weights, reset), reset)
        return {"weights": weights, "columns": columns, "scheduler": here if is_here else None, **_AS_GIVEN}

    def _rows(self, X: object, weights: object, reset: bool) -> Rows:
        """Return the features of data in memory, as scikit-learn checks them."""
        features = self._features(X, weights, reset)
        if _is_table(X) and features != list(column_labels(X)):
            X = X.select(features) if hasattr(type(X), "column_names") else X[features]
        checks = {"accept_sparse": "csr", "dtype": [np.float64, np.float32], "ensure_min_samples": int(reset)}
        return validate_data(self, X, reset=reset, **checks)

    def _features(self, X: object, weights: object, reset: bool) -> list[Hashable]:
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
            Schema(len(self._names), self._names), len(names), names, "X", allow_others=False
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


@contextmanager
def _job(data: object, model: Model, options: Keywords) -> Iterator[Job]:
    warnings = Warnings()
    plan = LabelPlan.of(data, model, None, Settings.of(options), warnings)
    with open_job(data, plan.settings, plan.spec, plan.like, warnings) as job:
        yield job


def _for_each_row(job: Job, model: Model, answer: Callable[[Centres, PieceReader], Array]) -> Array:
    centres: Held[Centres] = Held(model.prepared(job.schema.sparse))
    return job.run(Pass("Labelling", answer, np.concatenate), centres).value


@contextmanager
def _in_our_names() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        message = str(error)
        for theirs, ours in _OUR_NAMES.items():
            message = message.replace(theirs, ours)
        raise InputError(message) from None


def _are_equal(ours: Rows, theirs: object) -> bool:
    """Sparse centres count as changed, since comparing them is no quicker than preparing them."""
    return isinstance(ours, np.ndarray) and isinstance(theirs, np.ndarray) and np.array_equal(ours, theirs)


def _is_table(X: object) -> TypeGuard[pd.DataFrame | pa.Table]:
    return bool(column_labels(X))


def _column(X: object, name: str) -> object:
    if _is_table(X):
        if name in column_labels(X):
            return X[name]
        if hasattr(X, "iloc") and name in X.index.names:
            return X.index.get_level_values(name)
    raise InputError(f"`sample_weight`: X has no column {name!r}")
