"""Write a study in another format. JMVA has no routing, so the visits are solved for first."""

from pathlib import Path

import numpy as np

from qsweep.formats.jmva.numbers import Numbers, lacks
from qsweep.formats.jmva.writer import as_jmva
from qsweep.formats.studies import as_toml
from qsweep.model.errors import StudyError
from qsweep.model.network import Network, Node, quantities_in
from qsweep.model.schema import Study
from qsweep.runtime.batch import Points
from qsweep.runtime.values import Values, stack
from qsweep.solvers.interface import Problem
from qsweep.solvers.product_form.conditions import flag_exceptions, product_form_obstacle
from qsweep.solvers.product_form.flows import flows_at
from qsweep.solvers.product_form.inputs import rates_and_shares, time_and_visits
from qsweep.sweeps.problems import problems_of
from qsweep.sweeps.report_axes import outline_of
from qsweep.sweeps.space import Space

MOST_LISTED = 100_000


def as_text(study: Study, path: Path) -> str:
    """In the format that the path's ending names."""
    suffix = path.suffix.lower()
    if suffix not in (".toml", ".json", ".jmva"):
        raise StudyError("a study is written as .toml, .json or .jmva; use one", file=str(path))
    if suffix == ".json":
        return study.model_dump_json(exclude_defaults=True, indent=2) + "\n"
    return as_toml(study) if suffix == ".toml" else _as_jmva(study)


def _as_jmva(study: Study) -> str:
    space = Space(study)
    if (
        len(space.swept) > 1
        or space.texts
        or "point" in space.dimensions
        or space.size > MOST_LISTED
    ):
        raise lacks(
            "a sweep of more than one short axis of numbers", "sweep", "fix the others with --set"
        )
    ((_, problem),) = problems_of(study, outline_of(study, space))
    network = _fitting(study, problem)
    own = problem.parameters.evaluate({})
    axis = {
        name: np.append(own[name], column)[None]
        for each in space.axes
        for name, column in each.values(0, each.size).items()
    }
    numbers = _numbers_of(network, problem.values_at(Points(axis, (1, 1 + space.size * len(axis)))))

    return as_jmva(study.title, network, numbers)


def _fitting(study: Study, problem: Problem) -> Network:
    network = problem.network
    if obstacle := product_form_obstacle(problem):
        raise StudyError(f"{obstacle.reason}, which JMVA needs; keep it as TOML", obstacle.key)
    for key in (
        each
        for each in ("passages", "timeline", "optimize", "submodels", "relative_times")
        if getattr(study, each)
    ):
        raise lacks("this", key)
    has_open = any(chain.is_open for chain in network.chains)
    for station in network.stations:
        if station.copies.constant != 1:
            raise lacks("copies", f"stations.{station.name}.copies", "list each as a station")
        if has_open and any(quantities_in(station.speed)):
            raise lacks("speeds beside open classes", f"stations.{station.name}.speed")
    for chain in network.chains:
        leader = network.classes[chain.leader]
        if len(chain.classes) > 1 or leader.arrivals_depend_on_jobs:
            raise lacks(
                "class switching, or arrivals that depend on the jobs", f"classes.{leader.name}"
            )
    return network


def _numbers_of(network: Network, values: Values) -> Numbers:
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
        raise lacks("a routed class without arrivals", "classes", "give it a rate above 0")
    has_speeds = any(each.speed for each in network.stations)
    if has_speeds and sizes.sum(axis=0).max() > MOST_LISTED:
        raise lacks(f"speeds for over {MOST_LISTED:,} jobs", "classes", "use fewer")
    jobs = np.arange(1.0, max(has_speeds * sizes.sum(axis=0).max(), 1) + 1)
    speeds = stack(
        [
            values.speed(each, jobs) if each.speed else np.ones((len(jobs), 1))
            for each in network.stations
        ]
    )
    servers = stack([values(each.servers) for each in network.stations])
    return Numbers(
        *(each + np.zeros(times.shape[-1]) for each in (sizes, times, visits, servers, speeds))
    )
