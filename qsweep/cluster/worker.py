"""What runs in each of Ray's worker processes."""

import os
import pickle
import time
from importlib import metadata
from typing import TYPE_CHECKING, Any

from qsweep.runtime.machine import settle_in

if TYPE_CHECKING:
    from qsweep.runtime.batch import Batch
    from qsweep.sweeps.chunks import Chunk
    from qsweep.sweeps.receipts import Receipt

# One thread for XLA and for BLAS: Ray has given each worker one core.
_ONE_CORE = {"PJRT_NPROC": "1", "NPROC": "1", "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
_NO_GPU = {"JAX_PLATFORMS": "cpu", "CUDA_VISIBLE_DEVICES": ""}


class Worker:
    """It lives for the whole sweep, so it builds each chain and compiles each program once."""

    def __init__(self, has_gpu: bool) -> None:
        settle_in()
        os.environ.update(_ONE_CORE | ({} if has_gpu else _NO_GPU))
        if not has_gpu:
            import jax

            # In case something has imported JAX before the variable was set.
            jax.config.update("jax_platforms", "cpu")

    def prepare(self, orders: bytes, device: str) -> dict[str, Any]:
        """`orders` is pickled, so that nothing imports JAX before the environment is set."""
        from qsweep.runtime.devices import devices_of
        from qsweep.solvers.markov import limits

        version, orders = pickle.loads(orders)
        if (own := metadata.version("qsweep")) != version:
            raise ImportError(f"it has qsweep {own}, and the driver {version}")
        recipe, writer, self._queues, limits.MOST_STATES = pickle.loads(orders)
        platform = devices_of(device)[0].platform
        self._solver = recipe.solver()
        self._writer = writer if writer and writer.is_shared() else None
        return {"pid": os.getpid(), "platform": platform, "writes": self._writer is not None}

    def solve_some(self, chunks: "list[Chunk]", pieces: int) -> "tuple[list[Any], float]":
        """What `solve` gives, up to the first that the driver has to store; and the seconds."""
        from qsweep.sweeps.receipts import Receipt

        found, began = [], time.monotonic()
        for chunk in chunks:
            found.append(self.solve(chunk, pieces))
            if not isinstance(found[-1], Receipt):
                break
        return found, time.monotonic() - began

    def solve(self, chunk: "Chunk", pieces: int) -> "Batch | Receipt":
        """The receipt if it has stored the chunk itself."""
        from qsweep.sweeps.executor import solve_chunk
        from qsweep.sweeps.receipts import Receipt

        batch = solve_chunk(self._solver, chunk, pieces)
        if self._writer is None:
            return batch
        receipt = Receipt.of(batch, self._queues)
        try:
            self._writer.write(chunk, batch, receipt)
        except OSError:
            # This node has lost the store. If the disk is full, the driver will find that too.
            self._writer = None
            return batch
        return receipt
