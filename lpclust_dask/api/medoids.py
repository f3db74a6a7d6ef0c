"""The row about which all rows cost least."""

from dataclasses import dataclass
from typing import Unpack

import numpy as np

from lpclust_dask.api.jobs import open_job
from lpclust_dask.api.saved import is_saved
from lpclust_dask.api.stream import Stream
from lpclust_dask.arrays import Rows
from lpclust_dask.errors import InputError
from lpclust_dask.passes.find_medoid import find_medoid
from lpclust_dask.passes.summarize_rows import summarize
from lpclust_dask.records import Record
from lpclust_dask.settings import Options, Settings
from lpclust_dask.spec import DEFAULT_EPS, DEFAULT_P, DEFAULT_SEED


@dataclass(frozen=True, eq=False)
class Medoid:
    """The row that costs least as the only centre. `medoid` makes one.

    Attributes
    ----------
    cost : float
        The estimated cost of all rows about it.
    row : int
        Its position in the data, from 0.
    point : array of shape (d,), or a sparse matrix of one row
        Its values.
    """

    __module__ = "lpclust_dask"  # which is all that a pickle names

    cost: float
    row: int
    point: Rows

    def to_dict(self) -> Record:
        """Return what `lpclust medoid --json` prints."""
        figures = {"cost": self.cost, "row": self.row}
        if isinstance(self.point, np.ndarray):
            return figures | {"point": self.point.tolist()}
        return figures | {
            "point": {"indices": self.point.indices.tolist(), "values": self.point.data.tolist()}
        }


def medoid(
    data: object,
    p: float = DEFAULT_P,
    eps: float = DEFAULT_EPS,
    seed: int = DEFAULT_SEED,
    *,
    width: int | None = None,
    coreset_size: int | None = None,
    **options: Unpack[Options],
) -> Medoid:
    """Find a row that, as the only centre, costs within `eps` of the best such row.

    This reads the data twice. From one pass, no small summary can do better than a factor of 2.

    Parameters
    ----------
    data : path, URL, array, sparse matrix or data frame
        The rows, as for `elbow`. A summary or a stream is not enough.
    p, eps, seed, width, coreset_size
        As for `elbow`, with the same defaults.
    **options
        As for `elbow`, except for `sample`.

    Returns
    -------
    Medoid
        The row, its position and its estimated cost.

    Raises
    ------
    InputError
        If the data or a setting cannot be used.
    ClusterError
        If the cluster cannot run the job.

    Examples
    --------
    >>> import lpclust_dask as lp
    >>> lp.medoid([[0], [1], [5]], p=1).to_dict()
    {'cost': 5.0, 'row': 1, 'point': [1.0]}
    """
    if isinstance(data, Stream) or is_saved(data):
        raise InputError(
            "a medoid needs a second pass over the data: from one pass, no small summary can do better "
            "than a factor of 2 (Charikar and Waingarten); give the data itself"
        )
    settings = Settings.of(options, p=p, eps=eps, seed=seed, width=width, coreset_size=coreset_size)
    spec = settings.spec(k_max=1)
    with open_job(data, settings, spec) as job:
        cost, row, point = find_medoid(job, summarize(job))
    point = job.schema.unscaled(point)
    return Medoid(cost, row, point[0] if isinstance(point, np.ndarray) else point)
