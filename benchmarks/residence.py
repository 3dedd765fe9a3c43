"""How much of a large study happens outside compiled code, and how much crosses to the host."""

import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

REPS = 200_000


def residence(method: str, censoring: str) -> dict[str, Any]:
    """One thread runs the study, and waits for each program. Its results are handed on in
    wrappers, which count the bytes whenever the host reads one."""
    import jax

    import jaxlife as jl
    from jaxlife._programs.compiled import Program

    counted, call, put = {"seconds": 0.0, "bytes": 0}, Program.__call__, jax.device_put

    class OnDevice:
        def __init__(self, array: Any) -> None:
            self.array, self.shape, self.size = array, array.shape, array.size
            self.dtype, self.ndim, self.was_read = array.dtype, array.ndim, False

        def __len__(self) -> int:
            return self.shape[0]

        def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
            counted["bytes"] += 0 if self.was_read else self.array.nbytes  # JAX keeps its copy
            self.was_read = True
            return np.array(self.array, dtype, copy=copy)

    def sent(value: Any) -> Any:
        counted["bytes"] += value.nbytes if isinstance(value, np.ndarray) else 0
        return value.array if isinstance(value, OnDevice) else value

    def watched(program: Program, *args: Any) -> Any:
        args = jax.tree.map(sent, args)
        began = time.perf_counter()
        results = jax.block_until_ready(call(program, *args))
        counted["seconds"] += time.perf_counter() - began
        return jax.tree.map(OnDevice, results)

    Program.__call__, jax.device_put = watched, lambda tree: put(jax.tree.map(sent, tree))
    scheme = jl.RandomCensoring(jl.Exponential(0.3)) if censoring == "random" else None
    truth = {"power": 2.0, "rate": 1.0}
    with ThreadPoolExecutor(1) as pool:
        for reps in (REPS // 4, REPS):
            counted.update(seconds=0.0, bytes=0)
            began = time.perf_counter()
            jl.study(jl.GeneralizedRayleigh, truth, 50, method, (), scheme, reps, executor=pool)
            seconds = time.perf_counter() - began
    outside = 1 - counted["seconds"] / seconds
    return {"outside": outside, "bytes": counted["bytes"] / REPS, "each": 1e6 * seconds / REPS}
