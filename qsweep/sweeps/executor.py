"""Solve the chunks of a plan in this process, on every core."""

from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait

from qsweep.solvers.batch import Batch
from qsweep.sweeps.chunks import Chunk
from qsweep.sweeps.plan import Plan

# Takes each solved chunk, in any order and from any thread.
Deliver = Callable[[Chunk, Batch], None]
Executor = Callable[[Plan, Deliver], None]


def run_in_process(plan: Plan, deliver: Deliver) -> None:
    """Threads will do: compiled programs, NumPy and the compressors all release the GIL."""

    def work(chunk: Chunk) -> None:
        deliver(chunk, plan.solver.solve(chunk.points()))

    workers = plan.workers
    if workers == 1:
        for chunk in plan.chunks():
            work(chunk)
        return

    pool = ThreadPoolExecutor(workers, thread_name_prefix="qsweep")
    running: set[Future[None]] = set()
    try:
        for chunk in plan.chunks():
            running.add(pool.submit(work, chunk))
            if len(running) >= 2 * workers:
                done, running = wait(running, return_when=FIRST_COMPLETED)
                for future in done:
                    future.result()
        for future in running:
            future.result()
    finally:
        pool.shutdown(cancel_futures=True)
