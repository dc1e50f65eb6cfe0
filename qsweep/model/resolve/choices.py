"""The keys that choose among named behaviours."""

from collections.abc import Collection

from qsweep.model.resolve import pools
from qsweep.model.resolve.distributions import SHAPES
from qsweep.model.resolve.junctions import POLICY_KEYS
from qsweep.model.resolve.stations import DISCIPLINES, WHEN_FULL
from qsweep.model.schema import STARTS

# By the class of the table in the schema, and the key.
CHOICES: dict[tuple[str, str], Collection[str]] = {
    ("Station", "discipline"): DISCIPLINES,
    ("Station", "when_full"): WHEN_FULL,
    ("Pool", "when_full"): pools.WHEN_FULL,
    ("Distribution", "type"): SHAPES,
    ("Dispatcher", "policy"): POLICY_KEYS,
    ("Solver", "start"): STARTS,
}


def choices_at(key: str) -> Collection[str]:
    """For a whole key, such as "stations.cpu.discipline". Empty if it takes any name."""
    field = key.rpartition(".")[2]
    own = (
        names
        for (table, name), names in CHOICES.items()
        if name == field and (table == "Pool") == key.startswith("pools.")
    )
    return next(own, ())
