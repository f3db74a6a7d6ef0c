"""Settings that let glibc keep what is freed. Otherwise each batch of rows faults its pages in again."""

import ctypes
import os
import sys
from contextlib import suppress

VARIABLES = {"MALLOC_TRIM_THRESHOLD_": 256 << 20, "MALLOC_MMAP_THRESHOLD_": 32 << 20}
_PARAMETERS = {"MALLOC_TRIM_THRESHOLD_": -1, "MALLOC_MMAP_THRESHOLD_": -3}  # as mallopt numbers them


def keep_freed_memory() -> None:
    """Apply the settings to this process, unless the user has chosen some."""
    if sys.platform != "linux" or any(name in os.environ for name in VARIABLES):
        return
    with suppress(AttributeError, OSError):  # another C library
        for name, value in VARIABLES.items():
            ctypes.CDLL(None).mallopt(_PARAMETERS[name], value)
