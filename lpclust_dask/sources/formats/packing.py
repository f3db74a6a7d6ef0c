"""The CF conventions, by which NetCDF and xarray store numbers as small integers and mark gaps."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.errors import InputError

ATTRIBUTES = "_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned"


@dataclass(frozen=True)
class Packing:
    gaps: tuple[float, ...]  # stored values that stand for a missing one
    scale: float
    offset: float
    unsigned: bool | None  # how to read the bits of an integer; None goes by its type

    @classmethod
    def of(cls, attributes: Mapping[str, object], name: str) -> "Packing":
        def numbers(attribute: str, only_one: bool) -> list[float]:
            if attributes.get(attribute) is None:
                return []
            values = np.ravel(np.array(attributes[attribute], object)).tolist()
            are_numbers = all(isinstance(value, int | float) for value in values)
            if not are_numbers or (only_one and (len(values) != 1 or not np.isfinite(values[0]))):
                raise InputError(
                    f"the attribute {attribute} of {name} is not a plain number, so it cannot be applied; "
                    "save the values unpacked"
                )
            return values

        gaps = numbers("_FillValue", False) + numbers("missing_value", False)
        (scale,) = numbers("scale_factor", True) or [1]
        (offset,) = numbers("add_offset", True) or [0]
        unsigned = {"true": True, "false": False}.get(str(attributes.get("_Unsigned")).lower())
        return cls(tuple(gap for gap in gaps if not np.isnan(gap)), scale, offset, unsigned)

    def unpacked(self, stored: Array) -> Array:
        values = stored
        if self.unsigned is not None and stored.dtype.kind in "iu":
            values = stored.astype(f"{'u' if self.unsigned else 'i'}{stored.dtype.itemsize}")
        numbers = values
        if (self.scale, self.offset) != (1, 0):
            numbers = values.astype(np.float64) * self.scale + self.offset
        for gap in self.gaps:
            with np.errstate(over="ignore"):  # of a gap that the stored type cannot hold
                is_gap = stored == gap
                if values is not stored:
                    is_gap |= values == gap
            if is_gap.any():
                numbers = np.where(is_gap, np.nan, numbers)
        return numbers
