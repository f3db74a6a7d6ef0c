"""What a pass sees of its pieces, and how they are grouped into tasks."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from lpclust_dask.api.session import Session
from lpclust_dask.engine.passes import Pass
from lpclust_dask.spec import summary_spec


def run(work, data, **options):
    with Session(options).job(data, summary_spec()) as (job, _):
        return job.run(work)


def test_a_piece_knows_its_share_of_the_data():
    shares = Pass("Sharing", lambda reading: [reading.share], lambda parts: np.concatenate(parts).tolist())
    rows = np.ones((250, 1))
    assert run(shares, rows, piece_bytes=400).value == pytest.approx([0.4, 0.4, 0.2])
    assert run(shares, dd.from_pandas(pd.DataFrame({"x": rows[:, 0]}), npartitions=3)).value == [1, 1, 1]
