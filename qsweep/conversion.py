"""Write a study as TOML, as JSON, or where it fits as a JMVA model."""

import math
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from qsweep.model.errors import StudyError
from qsweep.model.files import what_ifs
from qsweep.model.network import Network, Node, quantities_in
from qsweep.model.schema import Study
from qsweep.model.study_files import SUFFIXES, as_toml
from qsweep.solvers.batch import Points
from qsweep.solvers.interface import Problem
from qsweep.solvers.product_form.conditions import flag_exceptions, product_form_obstacle
from qsweep.solvers.product_form.flows import flows_at
from qsweep.solvers.product_form.inputs import rates_and_shares, time_and_visits
from qsweep.solvers.values import Values, stack
from qsweep.solvers.variants import variants
from qsweep.sweeps.report_axes import outline_of
from qsweep.sweeps.space import Space

_MOST_LISTED = 100_000
_SCHEMA = "{http://www.w3.org/2001/XMLSchema-instance}noNamespaceSchemaLocation"


def as_text(study: Study, path: Path) -> str:
    """In the format that the path's ending names."""
    suffix = path.suffix.lower()
    if suffix not in SUFFIXES:
        raise StudyError(f"a study file ends in {', '.join(SUFFIXES)}", file=str(path))
    if suffix == ".json":
        return study.model_dump_json(exclude_defaults=True, indent=2) + "\n"
    return as_toml(study) if suffix == ".toml" else _as_jmva(study)


class _Numbers(NamedTuple):
    """Each ends in [point]: the study's own parameters, and then the values of its axis."""

    sizes: np.ndarray  # [class]: jobs, or arrivals per unit time
    times: np.ndarray  # [station, class]
    visits: np.ndarray  # [station, class]
    servers: np.ndarray  # [station]
    speeds: np.ndarray  # [station, jobs - 1]


def _as_jmva(study: Study) -> str:
    space = Space(study)
    if (
        len(space.swept) > 1
        or space.texts
        or "point" in space.dimensions
        or space.size > _MOST_LISTED
    ):
        raise _lacks(
            "a sweep of more than one short axis of numbers", "sweep", "fix the others with --set"
        )
    ((_, _, problem),) = variants(study, outline_of(study, space))
    network = _fitting(study, problem)
    own = problem.parameters.evaluate({})
    axis = {
        name: np.append(own[name], column)[None]
        for each in space.axes
        for name, column in each.values(0, each.size).items()
    }
    numbers = _numbers(network, problem.values_at(Points(axis, (1, 1 + space.size * len(axis)))))

    model = Element("model", {_SCHEMA: "JMTmodel.xsd"})
    SubElement(model, "description").text = study.title
    _add_parameters(
        SubElement(model, "parameters"), network, _Numbers(*(each[..., 0] for each in numbers))
    )
    algorithms = SubElement(model, "algParams")
    SubElement(algorithms, "algType", name="MVA", tolerance="1.0E-7", maxSamples="10000")
    SubElement(algorithms, "compareAlgs", value="false")
    if axis:
        SubElement(model, "whatIf", _what_if(network, numbers))
    ElementTree.indent(model)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{ElementTree.tostring(model, "unicode")}\n'


def _lacks(what: str, key: str, advice: str = "remove it") -> StudyError:
    return StudyError(f"JMVA cannot hold {what}; {advice}", key)


def _fitting(study: Study, problem: Problem) -> Network:
    network = problem.network
    if obstacle := product_form_obstacle(problem):
        raise StudyError(f"{obstacle.reason}, which JMVA needs; keep it as TOML", obstacle.key)
    for key in (
        each
        for each in ("passages", "optimize", "submodels", "relative_times")
        if getattr(study, each)
    ):
        raise _lacks("this", key)
    has_open = any(chain.is_open for chain in network.chains)
    for station in network.stations:
        if station.copies.constant != 1:
            raise _lacks("copies", f"stations.{station.name}.copies", "list each as a station")
        if has_open and any(quantities_in(station.speed)):
            raise _lacks("speeds beside open classes", f"stations.{station.name}.speed")
    for chain in network.chains:
        leader = network.classes[chain.leader]
        if len(chain.classes) > 1 or leader.arrivals_depend_on_jobs:
            raise _lacks(
                "class switching, or arrivals that depend on the jobs", f"classes.{leader.name}"
            )
    return network


def _numbers(network: Network, values: Values) -> _Numbers:
    values.check(network)
    flag_exceptions(network, values)
    sizes = stack(
        [values(size) for each in network.classes if (size := each.population or each.arrival_rate)]
    )
    flows, shares = flows_at(network, values), rates_and_shares(network, values)[1]
    times, visits = np.zeros((2, len(network.stations), len(sizes), values.batch.shape[1]))
    for at, index in np.ndindex(times.shape[:2]):
        times[at, index], visits[at, index] = time_and_visits(network, at, index, values)
        if (job_class := network.classes[index]).moves:
            # A closed class's flows are per visit to its reference, and an open one's per unit
            # time.
            unit = shares[index] if job_class.population else sizes[index]
            visits[at, index] = flows.get(Node(at, index), 0) / np.where(unit > 0, unit, np.nan)
    for cause in values.batch.failures():
        raise StudyError(f"at some point {cause.message}; JMVA needs valid numbers throughout")
    if np.isnan(visits).any():
        raise _lacks("a routed class without arrivals", "classes", "give it a rate above 0")
    has_speeds = any(each.speed for each in network.stations)
    if has_speeds and sizes.sum(axis=0).max() > _MOST_LISTED:
        raise _lacks(f"speeds for over {_MOST_LISTED:,} jobs", "classes", "use fewer")
    jobs = np.arange(1.0, max(has_speeds * sizes.sum(axis=0).max(), 1) + 1)
    speeds = stack(
        [
            values.speed(each, jobs) if each.speed else np.ones((len(jobs), 1))
            for each in network.stations
        ]
    )
    servers = stack([values(each.servers) for each in network.stations])
    return _Numbers(
        *(each + np.zeros(times.shape[-1]) for each in (sizes, times, visits, servers, speeds))
    )


def _add_parameters(parent: Element, network: Network, numbers: _Numbers) -> None:
    classes = SubElement(parent, "classes", number=str(len(network.classes)))
    for job_class, size in zip(network.classes, numbers.sizes.tolist(), strict=True):
        if job_class.population:
            SubElement(classes, "closedclass", name=job_class.name, population=str(int(size)))
        else:
            SubElement(classes, "openclass", name=job_class.name, rate=repr(size))
    stations = SubElement(parent, "stations", number=str(len(network.stations)))
    for at, station in enumerate(network.stations):
        kind = "delaystation" if station.is_delay else "ldstation" if station.speed else "listation"
        element = SubElement(stations, kind, name=station.name)
        if not station.is_delay:
            element.set("servers", str(int(numbers.servers[at])))
        times, visits = SubElement(element, "servicetimes"), SubElement(element, "visits")
        for index, job_class in enumerate(network.classes):
            own = {"customerclass": job_class.name}
            listed = numbers.times[at, index] / numbers.speeds[at, : None if station.speed else 1]
            SubElement(times, "servicetime" + "s" * bool(station.speed), own).text = _joined(listed)
            SubElement(visits, "visit", own).text = _joined(numbers.visits[at, [index]])
    references = SubElement(parent, "ReferenceStation")
    for index, job_class in enumerate(network.classes):
        if name := _reference(network, index, numbers.visits[:, index]):
            SubElement(references, "Class", name=job_class.name, refStation=name)
    references.set("number", str(len(references)))


def _reference(network: Network, index: int, visits: np.ndarray) -> str:
    """A station that is visited once a job, and is a delay only if the study's reference is."""
    job_class = network.classes[index]
    if not job_class.population:
        return "Arrival Process"
    once = [at for at, each in enumerate(visits) if math.isclose(each, 1)]
    if (delay := network.thinks_at(job_class)) is not None:
        if delay not in once:
            raise _lacks(
                "a reference with other than one visit",
                f"classes.{job_class.name}",
                "scale the visits",
            )
        return network.stations[delay].name
    queues = sorted(
        (at for at in once if not network.stations[at].is_delay),
        key=lambda at: at != job_class.reference,
    )
    return network.stations[queues[0]].name if queues else ""


def _what_if(network: Network, numbers: _Numbers) -> dict[str, str]:
    """Recognised by which numbers change along the axis."""
    moving = {
        name: np.argwhere(~np.isclose(each, each[..., :1], 1e-12, 0).all(axis=-1)).tolist()
        for name, each in numbers._asdict().items()
    }
    changes = [name for name, each in moving.items() if each]
    found, values = {}, None
    if changes == ["servers"] and len(moving["servers"]) == 1:
        ((at,),) = moving["servers"]
        found, values = (
            {"type": what_ifs.SERVERS, "stationName": network.stations[at].name},
            numbers.servers[at],
        )
    elif changes == ["times"] and len({at for at, _ in moving["times"]}) == 1:
        at, indices = moving["times"][0][0], [index for _, index in moving["times"]]
        demands = numbers.times[at] * numbers.visits[at]
        found = {"type": what_ifs.DEMAND, "stationName": network.stations[at].name}
        values = demands[indices[0]] if len(indices) == 1 else _common_scale(demands)
        found |= {"className": network.classes[indices[0]].name} if len(indices) == 1 else {}
    elif changes == ["sizes"]:
        indices = [index for (index,) in moving["sizes"]]
        first = network.classes[indices[0]]
        alike = [
            at
            for at, each in enumerate(network.classes)
            if bool(each.population) == bool(first.population)
        ]
        found, sizes = (
            {"type": what_ifs.POPULATION if first.population else what_ifs.ARRIVALS},
            numbers.sizes,
        )
        if len(indices) == 1:
            found, values = found | {"className": first.name}, sizes[indices[0]]
        elif (
            first.population
            and indices == alike
            and len(alike) == 2
            and np.ptp(sizes[alike].sum(axis=0)) == 0
        ):
            found, values = (
                {"type": what_ifs.MIX, "className": first.name},
                sizes[indices[0]] / sizes[alike, 0].sum(),
            )
        elif set(indices) <= set(alike):
            values = _common_scale(sizes[alike])
    if values is None:
        raise _lacks("this axis as a what-if analysis", "sweep.grid", "fix it with --set")
    return found | {"values": _joined(values[1:])}


def _common_scale(rows: np.ndarray) -> np.ndarray | None:
    """[point]: the factor by which all of them differ from the first point, if there is one."""
    scale = rows.sum(axis=0) / (rows[:, 0].sum() or np.nan)
    return scale if np.allclose(rows, rows[:, :1] * scale, 1e-12, 0) else None


def _joined(values: np.ndarray) -> str:
    return ";".join(map(repr, values.tolist()))
