"""Resolve a pool."""

from qsweep.model import schema
from qsweep.model.errors import StudyError, unknown
from qsweep.model.network import Network, Pool
from qsweep.model.quantities import Domain
from qsweep.model.resolve.scope import Scope

# The simulator keeps those that a job holds as the bits of one number.
MOST_POOLS = 60
WHEN_FULL = ("wait", "drop")


def resolve_pool(scope: Scope, name: str, table: schema.Pool, position: int) -> Pool:
    key = f"pools.{name}"
    if position >= MOST_POOLS:
        raise StudyError(f"the limit is {MOST_POOLS} pools; use fewer", key)
    stations = frozenset(scope.station(each, f"{key}.stations") for each in table.stations)
    if not stations:
        raise StudyError("list one or more stations", f"{key}.stations")
    if (rule := scope.text(table.when_full)) not in WHEN_FULL:
        raise unknown("rule", rule, WHEN_FULL, f"{key}.when_full")
    if table.classes == []:
        raise StudyError("list one or more classes, or remove this key", f"{key}.classes")
    classes = frozenset(scope.job_class(each, f"{key}.classes") for each in table.classes or ())
    size = scope.quantity(table.size, f"{key}.size", Domain.COUNT)
    return Pool(name, stations, size, rule == "drop", classes or None)


def check_transfers(network: Network) -> None:
    for transfer in network.transfers:
        for pool in network.pools:
            if len(pool.stations.intersection(transfer.between)) == 1:
                raise StudyError(
                    f"a transfer cannot wait for the pool {pool.name!r}; "
                    "put both stations in the pool, or neither",
                    f"transfers.{transfer.name}.between",
                )
