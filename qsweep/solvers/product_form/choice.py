"""Which kernel solves a product-form network, with what tables, and how many lanes at a time."""

from qsweep.kernels.multiserver_mva import MOST_SERVERS
from qsweep.model.errors import DeclinedError
from qsweep.model.network import Network
from qsweep.runtime.padding import bucket
from qsweep.solvers.product_form.chain_means import Recursion
from qsweep.solvers.product_form.inputs import Inputs
from qsweep.solvers.product_form.layout import Layout
from qsweep.solvers.product_form.sizes import Cost, Kernel, Sizes, cost_of, servers_in_pools

_TILE_BYTES = 64e6


class KernelChoice:
    def __init__(self, network: Network, layout: Layout, method: str) -> None:
        self._layout = layout
        self._method = method
        self._pools_suit_mva = (
            layout.counted == 1 and not layout.with_speed and not layout.open_load_at_pools
        )
        if method == "mva" and layout.pools and layout.counted and not self._pools_suit_mva:
            raise DeclinedError(
                f"MVA is not stable at the load-dependent station "
                f'{network.stations[layout.pools[0]].name!r} here; use "auto" or "convolution"',
                "solver.method",
            )

    def choose(
        self, sizes: Sizes, requests: int = 1, one_population: bool = True
    ) -> tuple[Kernel, Cost]:
        """The fastest stable kernel. By default, for each point on its own."""
        layout = self._layout
        if not layout.counted:
            kernel = Kernel.OPEN
        elif self._method == "convolution":
            kernel = Kernel.CONVOLUTION
        elif layout.pools:
            few = servers_in_pools(layout, sizes).max() <= MOST_SERVERS or self._method == "mva"
            kernel = Kernel.POOLS if few and self._pools_suit_mva else Kernel.CONVOLUTION
        elif layout.throttled or requests > 1:
            kernel = Kernel.LATTICE
        elif layout.counted == 1:
            kernel = Kernel.SINGLE
        else:
            kernel = Kernel.WINDOW if one_population else Kernel.LATTICE
        return kernel, cost_of(kernel, layout, sizes, requests)

    def recursion(self, kernel: Kernel, inputs: Inputs, bound: Sizes) -> Recursion:
        capacity = window = terms = entries = 0
        if kernel not in (Kernel.OPEN, Kernel.SINGLE):
            cells = (bound.populations + 1).prod() * (inputs.arrivals.most_jobs + 1.0).prod()
            capacity = max(bucket(int(cells) + 1), 64)
        if kernel is Kernel.WINDOW:
            window = max(bucket(int(bound.window.max())), 64)
        if kernel is Kernel.POOLS:
            terms = max(bucket(int(servers_in_pools(self._layout, bound).max())), 8)
        if inputs.speeds is not None and self._layout.open_load_at_pools:
            jobs = int(bound.populations.sum() + inputs.arrivals.most_jobs.sum())
            entries = min(bucket(jobs + 1), inputs.speeds.table.shape[1])
        return Recursion(kernel, capacity, window, terms, entries)

    def tile(self, kernel: Kernel, cost: Cost) -> int:
        """Lanes at a time: enough to hide the cost of a loop's step, few enough for the cache."""
        best = {Kernel.OPEN: 256, Kernel.SINGLE: 128, Kernel.CONVOLUTION: 32}.get(kernel, 64)
        fitting = max(int(_TILE_BYTES / cost.workspace.max()), 1)
        return next(tile for tile in (256, 128, 64, 32, 8, 1) if tile <= min(best, fitting))

    def method_of(self, kernel: Kernel) -> str:
        convolves = kernel is Kernel.CONVOLUTION or self._method == "convolution"
        return "convolution" if convolves else "mva"

    def too_many_servers(self, kernel: Kernel, sizes: Sizes) -> str:
        if kernel is Kernel.POOLS and servers_in_pools(self._layout, sizes).max() > MOST_SERVERS:
            return (
                f'has over {MOST_SERVERS} servers in pools, too many for "mva" but not for "auto"'
            )
        return ""
