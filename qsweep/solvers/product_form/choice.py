"""Which kernel solves a product-form network, with what tables, and how many lanes at a time."""

from typing import Any, NamedTuple

from qsweep.kernels.arrays import LONGEST_WRITTEN_SUM
from qsweep.kernels.multiserver_mva import MOST_SERVERS
from qsweep.model.errors import DeclinedError
from qsweep.model.network import Network
from qsweep.runtime.padding import bucket
from qsweep.solvers.product_form.chain_means import Recursion
from qsweep.solvers.product_form.layout import Layout
from qsweep.solvers.product_form.sizes import Cost, Kernel, Sizes, cost_of, servers_in_pools

_TILE_BYTES = 64e6


class Shapes(NamedTuple):
    recursion: Recursion
    lengths: tuple[int, ...]  # of each throttled chain's table of arrivals
    depths: tuple[int, ...]  # of each pool's table of speeds, if the kernel reads them


class KernelChoice:
    def __init__(self, network: Network, layout: Layout, method: str) -> None:
        self._layout = layout
        self._method = method
        self._last: tuple[object, Any] = None, None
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

    def for_bound(self, bound: Sizes, requests: int, one_population: bool) -> tuple[Kernel, Cost]:
        """The same for one point, which is mostly the same as last time."""
        key = [each.tobytes() for each in bound], requests, one_population
        if (last := self._last)[0] != key:
            self._last = last = key, self.choose(bound, requests, one_population)
        return last[1]

    def shapes(self, kernel: Kernel, bound: Sizes) -> Shapes:
        """Rounded up, so that batches of like sizes share a program."""
        capacity = window = terms = entries = 0
        if kernel not in (Kernel.OPEN, Kernel.SINGLE):
            capacity = max(bucket(int(bound.cells.item()) + 1), 64)
        if kernel is Kernel.WINDOW:
            window = max(bucket(int(bound.window.max())), 64)
        if kernel is Kernel.POOLS:
            terms = max(bucket(int(servers_in_pools(self._layout, bound).max())), 8)
        if self._layout.open_load_at_pools:
            entries = bucket(int(bound.populations.sum() + bound.limits.sum()) + 1)
        return Shapes(
            Recursion(kernel, capacity, window, terms, entries),
            tuple(max(bucket(int(each) + 1), 8) for each in bound.limits.ravel()),
            tuple(bucket(int(each)) for each in bound.depths.ravel())
            * (kernel is not Kernel.POOLS),
        )

    def tile(self, kernel: Kernel, cost: Cost) -> int:
        """Lanes at a time: enough to hide the cost of a loop's step, few enough for the cache."""
        best = {Kernel.OPEN: 256, Kernel.SINGLE: 128, Kernel.CONVOLUTION: 32}.get(kernel, 64)
        fitting = max(int(_TILE_BYTES / cost.workspace.max()), 1)
        return next(tile for tile in (256, 128, 64, 32, 8, 1) if tile <= min(best, fitting))

    def twin(self, kernel: Kernel) -> str:
        """The name of its Pallas twin, if it has one."""
        queues = len(self._layout.queues)
        if kernel is Kernel.CONVOLUTION:
            return "convolution" * (queues > 0)
        names = {Kernel.SINGLE: "single-class MVA"} | dict.fromkeys(
            (Kernel.WINDOW, Kernel.LATTICE), "multiclass MVA"
        )
        return names.get(kernel, "") * (0 < queues <= LONGEST_WRITTEN_SUM)

    def method_of(self, kernel: Kernel) -> str:
        convolves = kernel is Kernel.CONVOLUTION or self._method == "convolution"
        return "convolution" if convolves else "mva"

    def too_many_servers(self, kernel: Kernel, sizes: Sizes) -> str:
        if kernel is Kernel.POOLS and servers_in_pools(self._layout, sizes).max() > MOST_SERVERS:
            return (
                f'has over {MOST_SERVERS} servers in pools, too many for "mva" but not for "auto"'
            )
        return ""
