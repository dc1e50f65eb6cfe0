"""A submodel as a closed study: a job that leaves it comes straight back."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

from qsweep.model.errors import StudyError, unknown
from qsweep.model.parameters import Parameters
from qsweep.model.quantities import Domain, quantity, require_sum_of_one
from qsweep.model.schema import Flow, Study


class Closed(NamedTuple):
    study: Study
    populations: dict[str, str]  # for each class, the parameter that holds its jobs


def closed_study(outer: Study, name: str, texts: Mapping[str, str] = {}) -> Closed:
    """It reports `system_throughput`: the jobs of each class that leave per unit time."""
    submodel = outer.submodels[name]
    parameters = outer.parameters | dict(texts) | submodel.parameters
    for own in outer.parameters.keys() & {*submodel.parameters, submodel.population}:
        raise StudyError(f"the study has a parameter {own!r} too; rename one", "parameters")
    for own, station in submodel.stations.items():
        if station.patience is not None or station.when_full == "drop":
            raise StudyError(
                "every job that enters a submodel comes out served; move this station out of it",
                f"stations.{own}.{'when_full' if station.patience is None else 'patience'}",
            )
    populations: dict[str, str] = {}
    classes = {}
    dispatchers: dict[str, Any] = dict(submodel.dispatchers)
    for job_class, flow in submodel.classes.items():
        if job_class not in outer.classes:
            raise unknown("class", job_class, outer.classes, f"classes.{job_class}")
        populations[job_class] = size = _unused(f"jobs_{len(populations)}", parameters)
        parameters[size] = 1
        classes[job_class] = {"population": size} | dict(flow)
        if flow.routing is not None:
            taken = submodel.stations.keys() | submodel.forks.keys() | dispatchers.keys()
            entry = _unused(f"source of {job_class}", dict.fromkeys(taken))
            dispatchers[entry], routing = _shorted(flow, entry, f"classes.{job_class}.routing")
            classes[job_class] |= {"routing": routing, "reference": entry}
    if submodel.population:
        parameters[submodel.population] = " + ".join(populations.values())

    # A text that only the outer network reads would pass for an expression here.
    tables = submodel.model_dump(
        include={"stations", "transfers", "forks", "groups"}, exclude_defaults=True
    )
    others = {key: each for key, each in outer.submodels.items() if key != name}
    fields: dict[str, Any] = tables | {
        "dispatchers": dispatchers,
        "classes": classes,
        "submodels": others,
    }
    read = repr(fields)
    parameters = {
        key: value
        for key, value in parameters.items()
        if key not in Parameters(outer).texts or f"'${key}'" in read
    }
    fields["report"] = {"metrics": ["system_throughput"]}
    fields["solver"] = {"tolerance": outer.solver.tolerance}
    fields["parameters"] = parameters
    return Closed(Study(**fields), populations)


@contextmanager
def within_submodel(name: str) -> Iterator[None]:
    try:
        yield
    except StudyError as error:
        key = error.key if error.key.startswith("submodels.") else f"submodels.{name}.{error.key}"
        raise StudyError(error.problem, key.rstrip("."), error.file) from None


def _shorted(flow: Flow, entry: str, key: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """A dispatcher that does what the source row says, and the other rows, which lead to it."""
    rows = dict(flow.routing or {})
    source = rows.pop("source", None)
    if not source or not any("sink" in row for row in rows.values()):
        raise StudyError("say where jobs enter and leave; add a source row and a sink", key)
    if "sink" in source or any(":" in target for row in (source, *rows.values()) for target in row):
        raise StudyError("a job has to visit a station and keep its class; change the routing", key)
    if not any(isinstance(each, str) for each in source.values()):
        shares = [
            quantity(each, f"{key}.source", Domain.PROBABILITY, ()) for each in source.values()
        ]
        require_sum_of_one(shares, f"{key}.source")
    dispatcher = {"policy": "random", "targets": list(source), "weights": list(source.values())}
    return dispatcher, {
        origin: {entry if target == "sink" else target: share for target, share in row.items()}
        for origin, row in rows.items()
    }


def _unused(name: str, taken: Mapping[str, Any]) -> str:
    return _unused(f"{name}_", taken) if name in taken else name
