"""The two constructions, and the one place that chooses between them."""

from lpclust_dask.sketch.fold import Fold
from lpclust_dask.sketch.fold_linear import FoldScheme
from lpclust_dask.sketch.interface import LinearScheme, RowSketch
from lpclust_dask.sketch.paper import PaperSketch
from lpclust_dask.sketch.paper_linear import PaperScheme
from lpclust_dask.spec import Spec


def row_sketch(spec: Spec, d: int) -> RowSketch:
    construction = PaperSketch if spec.sketch == "paper" else Fold
    return construction(d, spec.p, spec.width, spec.seed)


def linear_scheme(spec: Spec, d: int) -> LinearScheme:
    construction = PaperScheme if spec.sketch == "paper" else FoldScheme
    return construction(d, spec.p, spec.linear_width, spec.linear_trees, spec.seed)
