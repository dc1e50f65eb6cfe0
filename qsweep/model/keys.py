"""The keys that a network uses, and groups of them for a solver to list as understood.

A key is named without its station or class, as in "stations.servers". One that chooses among named
behaviours counts with its value, as in "dispatchers.policy=random". A new key or value belongs to
no group until it is added here, so every solver declines it.
"""

from collections.abc import Callable, Collection, Iterator, Mapping

from qsweep.model.fields import Table
from qsweep.model.network import WITHOUT_PHASES
from qsweep.model.schema import Fork, Study

_OF_ANY_POLICY = ("targets", "policy", "refresh")
_TABLES = "stations classes dispatchers forks transfers groups pools passages".split()  # noqa: SIM905
_CHOICES = ("discipline", "policy", "type")


_DESCRIBED = {
    "linger": "linger",
    "needed": "needed",
    "timeline": "a timeline",
    "by_class": "a distribution by class",
    "shared_priorities": "classes that share a priority",
    "classes": "a pool for some classes",
    "paths": "a branch of several stations",
}


def _keys(table: str, names: str) -> frozenset[str]:
    return frozenset(table + name for name in names.split())


def _phases(table: str) -> frozenset[str]:
    return _keys(f"{table}.", "scv phases probabilities means rates generator") | _keys(
        f"{table}.type=",
        "exponential fitted erlang erlang-mixture hyperexponential coxian phase-type",
    )


def _other_shapes(table: str) -> frozenset[str]:
    return _keys(f"{table}.type=", " ".join(set(WITHOUT_PHASES) - {"normal"})) | {f"{table}.times"}


PHASES = _phases("stations.distribution") | {"stations.distribution.by_class"}
OTHER_SHAPES = _other_shapes("stations.distribution")
# Stations with a fixed routing between them.
BASIC = (
    _keys("stations.", "service_time service_rate servers copies priorities")
    | _keys(
        "stations.discipline=", "fcfs lcfs ps lcfs-pr random delay priority priority-preemptive"
    )
    | _keys("classes.", "population arrival_rate routing visits demands reference")
    | _keys("dispatchers.", "targets weights policy=random policy=proportional")
    | PHASES
)
LOAD_DEPENDENCE = frozenset(["stations.speed", "classes.limit"])
REJECTION = _keys("stations.", "capacity class_capacity accept class_accept")
SHARED_SPEEDS = frozenset(["stations.class_speed", "groups.stations", "groups.speed"])
LINEAR_ROUTING = _keys("dispatchers.", "policy=linear slope offsets branches")
DISPATCHING = _keys("dispatchers.", "d thresholds score arrival_rate table") | _keys(
    "dispatchers.policy=",
    "round-robin shortest-queue power-of-d max-ratio min-system-time max-throughput overflow "
    "score table",
)
OPTIMAL_DISPATCHING = _keys("dispatchers.", "policy=optimal costs")
FAILURES = _keys("stations.", "failure_rate repair_rate fails_idle repairers")
TRANSFERS = _keys("transfers.", "between rate gap")
FORKS = frozenset(["forks.branches"])
SUBMODELS = frozenset(["stations.submodel"])
PATIENCE = _phases("stations.patience_distribution") | {"stations.patience"}
OTHER_PATIENCE = _other_shapes("stations.patience_distribution")
WHEN_FULL = frozenset(["stations.when_full"])
BATCH_SERVICE = _keys("stations.batch.", "min max")
SERVER_SPEEDS = frozenset(["stations.server_speeds"])
WEIGHTED_SHARING = _keys("stations.", "discipline=dps weights")
ARRIVAL_PHASES = _phases("classes.arrival_distribution") | _keys(
    "classes.", "arrival_batch bursts.peak bursts.share bursts.duration"
)
ARRIVAL_PHASES |= _keys("classes.arrival_distribution.", "type=map restarts")
OTHER_GAPS = _other_shapes("classes.arrival_distribution")
POOLS = _keys("pools.", "stations size when_full")
REAL_SYSTEMS = PATIENCE | WHEN_FULL | BATCH_SERVICE | SERVER_SPEEDS | WEIGHTED_SHARING
REAL_SYSTEMS |= ARRIVAL_PHASES | POOLS
# With these the future depends on more than counts and phases, so no chain has them.
CLOCKED = _keys("stations.", "batch.linger discipline=sjf discipline=srpt") | _keys(
    "classes.", "timeout retries backoff cancel"
)

# Only the simulator follows these.
SIMULATED = (
    _keys("stations.distribution.", "type=map restarts type=normal")
    | _keys("", "stations.patience_distribution.type=normal stations.shared_priorities")
    | _keys("", "classes.arrival_distribution.type=normal pools.classes")
)
RANDOM_TIES = frozenset(["dispatchers.random_ties"])

# For fleets. A chain has the first two.
IDLE_OR_FAST = _keys("dispatchers.", "policy=join-idle-queue by_speed")
SPEED_BIAS = frozenset(["dispatchers.speed_bias"])
FLEETS = (
    _keys("dispatchers.", "refresh policy=least-work")
    | _keys("forks.", "needed paths")
    | SPEED_BIAS
)

TIMELINE = frozenset(["timeline"])

# What may be asked. A solver leaves out a mean whose value is neutral in the networks it takes.
MEANS = _keys(
    "",
    "throughput queue_length utilization residence_time system_throughput response_time loss_rate "
    "availability rejection_probability useful_utilization repeated_utilization optimality_gap "
    "abandonment_rate drop_rate",
)
GOODPUT = frozenset(["goodput"])
MEAN_WAITS = _keys("", "waiting_time wait_probability")
WAIT_DISTRIBUTIONS = _keys("", "service_level waiting_quantile")
WAITS = MEAN_WAITS | WAIT_DISTRIBUTIONS
POOL_MEANS = _keys("pool_", "utilization queue_length waiting_time wait_probability")
QUEUE_LENGTHS = _keys("", "queue_distribution queue_at_least joint_busy")
PASSAGE_TIMES = _keys("passage_", "cdf tail density quantile mean variance moment laplace")
PASSAGES = PASSAGE_TIMES | _keys("passages.", "start end job_class via")
DERIVATIVES = frozenset(["derivatives"])


def keys_in(
    study: Study, text: Callable[[str], str], read: Mapping[str, Collection[str]]
) -> dict[str, str]:
    """Each with a place where the study has it. `read` has the keys that each policy reads."""
    found: dict[str, str] = {}
    for table in _TABLES:
        for name, entry in getattr(study, table).items():
            for path, key in _given(entry, text):
                if table != "dispatchers" or path in (*_OF_ANY_POLICY, *read[text(entry.policy)]):
                    found.setdefault(f"{table}.{key}", f"{table}.{name}.{path}")
    return found


def described(key: str) -> str:
    """For a message."""
    path, _, value = key.partition("=")
    table, _, name = path.rpartition(".")
    if value:
        return f"the {name} {value!r}"
    if name in _DESCRIBED:
        return _DESCRIBED[name]
    return name if table in ("", "stations", "classes", "dispatchers") else table.split(".")[-1]


def _given(entry: Table, text: Callable[[str], str]) -> Iterator[tuple[str, str]]:
    for name, value in entry:
        if isinstance(value, Table):
            yield from ((f"{name}.{path}", f"{name}.{key}") for path, key in _given(value, text))
        elif name == "distribution" and value:
            yield name, f"{name}.by_class"
            for own, shape in value.items():
                yield from (
                    (f"{name}.{own}.{at}", f"{name}.{key}") for at, key in _given(shape, text)
                )
        elif isinstance(entry, Fork) and name == "branches":
            yield name, name
            yield from ((name, "paths") for each in value if not isinstance(each, str) and each[1:])
        elif name == "priorities" and value:
            yield name, name
            if any(isinstance(each, list) and each[1:] for each in value):
                yield name, "shared_priorities"
        elif name in _CHOICES:
            yield name, f"{name}={text(value)}"
        elif value != type(entry).model_fields[name].get_default(call_default_factory=True):
            yield name, name
