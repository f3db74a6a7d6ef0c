"""The two constructions, and the one place that chooses between them."""

from collections.abc import Callable

from lpclust_dask.sketch.fold import Fold
from lpclust_dask.sketch.fold_linear import FoldScheme
from lpclust_dask.sketch.interface import LinearScheme, RowSketch
from lpclust_dask.sketch.paper import PaperSketch
from lpclust_dask.sketch.paper_linear import PaperScheme
from lpclust_dask.spec import Spec

_CONSTRUCTIONS: dict[str, tuple[Callable[..., RowSketch], Callable[..., LinearScheme]]] = {
    "fold": (Fold, FoldScheme),
    "paper": (PaperSketch, PaperScheme),
}


def row_sketch(spec: Spec, d: int) -> RowSketch:
    return _CONSTRUCTIONS[spec.sketch][0](d, spec.p, spec.width, spec.seed)


def linear_scheme(spec: Spec, d: int) -> LinearScheme:
    return _CONSTRUCTIONS[spec.sketch][1](d, spec.p, spec.linear_width, spec.linear_trees, spec.seed)
