"""Which vector instructions the kernels may use. They follow the compiler's target, not the machine."""

import numba
from numba.core.codegen import get_host_cpu_features

_LEVELS = {"x86-64-v3": "+avx2", "x86-64-v4": "+avx2,+avx512bw"}  # what a name implies, if no list is given


def _features() -> list[str]:
    listed = numba.config.CPU_FEATURES  # type: ignore[attr-defined]
    if listed is None:
        listed = get_host_cpu_features()
    return (listed or _LEVELS.get(numba.config.CPU_NAME, "")).split(",")  # type: ignore[attr-defined]


_FEATURES = _features()

LANES = 16 if "+avx512bw" in _FEATURES else 8  # of 32 bits, in a vector
MULTIPLIES_BYTES = "+avx2" in _FEATURES
HAS_VNNI = ("+avx512vnni" if LANES == 16 else "+avxvnni") in _FEATURES  # which sums their products in 32 bits
