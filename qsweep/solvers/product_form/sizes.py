"""The whole numbers of a batch, and the memory and work that they imply."""

import math
from enum import Enum
from typing import NamedTuple

import numpy as np

from qsweep.kernels.multiserver_mva import MOST_SERVERS
from qsweep.model.errors import byte_size
from qsweep.model.network import Network
from qsweep.model.quantities import Quantity
from qsweep.runtime.machine import usable_memory
from qsweep.runtime.padding import pad
from qsweep.runtime.values import Values, stack, sum_of
from qsweep.solvers.product_form.layout import Layout, chains_by_kind

MOST_CELLS = 10**8
MOST_OPERATIONS = 10**12


class Kernel(Enum):
    OPEN = "there are no closed classes, so each station has a closed form"
    SINGLE = "one class at single servers and delays"
    WINDOW = "several classes at single servers and delays"
    LATTICE = "single servers and delays, at many populations in one recursion"
    POOLS = "one class at stations with several servers, by a recursion without subtraction"
    CONVOLUTION = "load-dependent stations, where textbook MVA is unstable"


class Sizes(NamedTuple):
    """Floats, since a size that is refused may fit no integer. All end in [request, lane]."""

    populations: np.ndarray  # [closed chain]
    limits: np.ndarray  # [throttled chain]: the most jobs that are solved for
    servers: np.ndarray  # [pool]
    copies: np.ndarray  # [station]
    depths: np.ndarray  # [pool]: entries in its table of speeds

    @property
    def cells(self) -> np.ndarray:
        with np.errstate(over="ignore"):
            return (self.populations + 1).prod(axis=0) * (self.limits + 1).prod(axis=0)

    @property
    def window(self) -> np.ndarray:
        """The cells that MVA has to keep if it is asked for one population."""
        with np.errstate(over="ignore"):
            return (self.populations[:-1] + 1).prod(axis=0) + 1

    @property
    def has_one_population(self) -> bool:
        return self.populations.shape[1:] == (1, 1)

    def bound(self) -> "Sizes":
        """One point as large as all of them together."""
        if all(each.shape[1:] == (1, 1) for each in self):
            return self
        return Sizes(*(each.max(axis=(1, 2), keepdims=True) for each in self))

    def for_program(self, height: int) -> dict[str, np.ndarray]:
        """As `Values.from_host`, with `height` requests."""
        return {
            "populations": pad(self.populations.astype(np.int32), 1, height),
            "limits": self.limits[:, 0],
            "servers": self.servers[:, 0],
            "copies": self.copies[:, 0],
            "depths": self.depths.max(axis=(1, 2), initial=1)[:, None].astype(np.int32),
            "most_jobs": self.limits.max(axis=(1, 2), initial=0)[:, None].astype(np.int32),
        }

    def without(self, points: np.ndarray) -> "Sizes":
        """The smallest sizes at `points`, so that they cost nothing."""
        lanes = points.all(axis=0)
        return Sizes(
            np.where(points, 0, self.populations),
            np.where(lanes, 0, self.limits),
            np.where(lanes, 1, self.servers),
            np.where(lanes, 1, self.copies),
            np.where(points, 1, self.depths),
        )


def closed_populations(network: Network, values: Values) -> list[np.ndarray]:
    """[request, lane], of each closed chain."""
    return [
        sum_of(
            values.at_points(population)
            for index in chain.classes
            if (population := network.classes[index].population)
        )
        for chain in chains_by_kind(network).closed
    ]


def sizes_at(network: Network, layout: Layout, values: Values, level: int) -> Sizes:
    """`level` is how many open jobs to allow for where nothing bounds them."""
    chains = chains_by_kind(network)
    populations = closed_populations(network, values)
    limits = [
        values.at_points(limit)
        if (limit := network.classes[chain.leader].limit)
        else np.full((1, 1), level - 1.0)
        for chain in chains.throttled
    ]
    counted = list(zip(chains.closed + chains.throttled, populations + limits, strict=True))
    servers = [values.at_points(network.stations[index].servers) for index in layout.pools]
    depths = []
    for index, count in zip(layout.pools, servers, strict=True):
        speed = network.stations[index].speed
        reach = np.maximum(sum_of(jobs for chain, jobs in counted if index in chain.stations), 1)
        unbounded = any(index in chain.stations for chain in chains.open)
        if isinstance(speed, Quantity):
            depth = np.maximum(reach + level - 1, count) if unbounded else reach
        else:
            depth = np.maximum(count, len(speed or ()))
            depth = depth if unbounded else np.minimum(depth, reach)
        depths.append(np.atleast_2d(depth))
    copies = [values.at_points(station.copies) for station in network.stations]
    return Sizes(*(stack(each, (1, 1)) for each in (populations, limits, servers, copies, depths)))


def servers_in_pools(layout: Layout, sizes: Sizes) -> np.ndarray:
    return (sizes.servers * sizes.copies[list(layout.pools)]).sum(axis=0)


class Cost(NamedTuple):
    """Of one lane, roughly. Each is [request, lane]."""

    cells: np.ndarray
    workspace: np.ndarray  # bytes, while its tile is solved
    inputs: np.ndarray  # bytes, while its batch is solved
    operations: np.ndarray
    lattice: np.ndarray  # bytes, for all lanes of a tile together

    @property
    def memory(self) -> np.ndarray:
        return self.workspace + self.inputs + self.lattice

    @property
    def too_large(self) -> np.ndarray:
        return ~(
            (self.cells <= MOST_CELLS)
            & (self.memory <= usable_memory())
            & (self.operations <= MOST_OPERATIONS)
        )

    def describe(self) -> str:
        return (
            f"{self.cells.max():.3g} population vectors, "
            f"{byte_size(self.memory.max())} of memory and "
            f"{self.operations.max():.2g} operations, where the limits are {describe_limits()}"
        )


def describe_limits() -> str:
    return f"{MOST_CELLS:.0e}, {byte_size(usable_memory())} and {MOST_OPERATIONS:.0e}"


def cost_of(kernel: Kernel, layout: Layout, sizes: Sizes, requests: int) -> Cost:
    stations, pools, chains = len(sizes.copies), len(layout.pools), max(layout.counted, 1)
    pairs = stations * sum(map(len, layout.chains))
    moves = len(layout.routing.moves) if layout.routing else 0
    with np.errstate(over="ignore", invalid="ignore"):
        cells = sizes.cells
        # Tables are padded to a power of two.
        rows = 2 * cells
        answers = requests * (2 * (sizes.limits + 1)).prod(axis=0)
        words = 8 * moves + 6 * answers * pairs
        inputs = 3 * (2 * pairs + moves + 2 * sizes.limits.sum(axis=0))
        operations = (cells * chains + answers) * stations + 10 * (moves + pairs)
        if kernel is Kernel.WINDOW:
            words = words + 2 * sizes.window * stations
        elif kernel is Kernel.LATTICE:
            words = words + rows * stations
        elif kernel is Kernel.POOLS:
            servers = servers_in_pools(layout, sizes)
            words = words + rows * (3 * stations + 3) + 8 * servers * (pools + 1)
            operations = operations + servers * (servers * (pools + 1) + answers * stations)
            operations = np.where(servers > MOST_SERVERS, np.inf, operations)
        elif kernel in (Kernel.CONVOLUTION, Kernel.OPEN):
            depth = sizes.depths.max(axis=0, initial=1)
            inputs = inputs + 10 * pools * depth
            words = words + 24 * pools * depth
            if layout.open_load_at_pools:
                entries = np.minimum(depth, cells) + 1
                operations = operations + 20 * pools * depth * entries
        if kernel is Kernel.CONVOLUTION:
            words = words + 2 * rows * (pools + 2 * len(layout.singles) + 2 * chains + 8)
            additions = sizes.copies[list(layout.pools)] + math.log2(pools + 1) + 1
            passes = (additions * (sizes.depths + 2)).sum(axis=0)
            passes = passes + 4 * sizes.copies[list(layout.singles)].sum(axis=0)
            operations = operations + 3 * cells * chains * passes
        lattice = 16 * rows * chains * (kernel not in (Kernel.OPEN, Kernel.SINGLE))
        return Cost(cells, 8 * words, 8 * inputs, operations, lattice)
