"""Compiling the two loops that run for each sample.

That is done in every process, when a stream takes its first sample. Nothing is cached on disk, so nothing can be stale
or need writing. The wait grows with each statement, so the loops are plain ones over scalars.
"""

import gc
from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np

_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}


def compile_for(
    function: Callable[..., tuple[int, float]], examples: Sequence[Any], helpers: Sequence[Callable[..., Any]] = ()
) -> Callable[..., tuple[int, float]]:
    """`function` compiled for arguments like these `examples`. It does not check that later ones are."""
    collecting = gc.isenabled()
    gc.disable()  # the compiler makes millions of objects, and the collector's passes over them add a fifth
    try:
        import numba
        from numba.extending import register_jitable

        for helper in helpers:
            register_jitable(**_OPTIONS)(helper)
        dispatcher: Any = numba.njit(**_OPTIONS)(function)
        if not hasattr(dispatcher, "compile"):  # under NUMBA_DISABLE_JIT
            return np.errstate(all="ignore")(function)
        return cast("Callable[..., tuple[int, float]]", dispatcher.compile(tuple(map(numba.typeof, examples))))
    finally:
        if collecting:
            gc.enable()
