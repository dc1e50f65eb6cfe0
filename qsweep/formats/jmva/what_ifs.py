"""A what-if analysis of JMVA as an axis of a study.

With a class named, its values are that class's own. Without, they scale those of all classes.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from qsweep.formats.jmva.numbers import Numbers, joined, lacks
from qsweep.model.errors import StudyError, unknown
from qsweep.model.network import Network

POPULATION, ARRIVALS, DEMAND = "Customer Numbers", "Arrival Rates", "Service Demands"
MIX = "Population Mix"
# JMT knows only the four above, so no other is written.
_AXES = {
    POPULATION: "population",
    "Number of Customers": "population",
    ARRIVALS: "arrival_rate",
    DEMAND: "demand",
    MIX: "mix",
    "Number of Servers": "servers",
}
_KEY = "whatIf"


def add_what_if(
    study: dict[str, Any],
    attributes: Mapping[str, str],
    values: list[float],
    visits: Mapping[str, Mapping[str, float]],
) -> None:
    """`visits` is by station and class, as the file has them."""
    types = {each.lower(): axis for each, axis in _AXES.items()}
    kind = types.get(attributes.get("type", "").strip().lower())
    if kind is None:
        raise unknown("what-if type", attributes.get("type"), _AXES, _KEY)
    job_class, station = (
        attributes.get(f"{each}Name", "").strip() for each in ("class", "station")
    )
    if (job_class or kind == "mix") and job_class not in study["classes"]:
        raise unknown("class", job_class, study["classes"], f"{_KEY}.className")
    if kind in ("demand", "servers") and station not in study["stations"]:
        raise unknown("station", station, study["stations"], f"{_KEY}.stationName")

    is_scale = not job_class and kind != "servers"
    name = f"{kind}_scale" if is_scale else kind
    while name in study["parameters"]:
        name += "_"
    places = _places(study, kind, job_class, station)
    olds = [table[key] for table, key in places]
    if any(isinstance(each, str) for each in olds):
        raise StudyError("two what-if analyses change the same number; keep one", _KEY)
    if is_scale:
        base, news = 1, [f"{each} * {name}" for each in olds]
    elif kind == "mix":
        base, news = (
            olds[0] / (sum(olds) or 1),
            [f"{sum(olds)} * {each}" for each in (name, f"(1 - {name})")],
        )
    elif kind == "demand":
        own = visits[station][job_class]
        base, news = olds[0] * own, [f"{name} / {own}" if own else f"0 * {name}"]
    else:
        base, news = olds[0], [name]
    for (table, key), new in zip(places, news, strict=True):
        table[key] = new
    study["parameters"][name] = base
    study.setdefault("sweep", {"grid": {}})["grid"][name] = list(dict.fromkeys(values))


def _places(
    study: dict[str, Any], kind: str, job_class: str, station: str
) -> list[tuple[dict[str, Any], str]]:
    """The table and the key of each number that changes."""
    chosen = [job_class] if job_class else list(study["classes"])
    if kind == "demand":
        return [(study["stations"][station]["service_time"], each) for each in chosen]
    if kind == "servers":
        if (table := study["stations"][station]).keys() & {"speed", "servers"} != {"servers"}:
            raise StudyError(
                f"the speed of {station!r} does not come from servers; choose another", _KEY
            )
        return [(table, "servers")]
    key = "arrival_rate" if kind == "arrival_rate" else "population"
    having = [name for name, each in study["classes"].items() if key in each]
    if kind == "mix" and len(having) != 2:
        raise StudyError(f"a population mix needs two closed classes, not {len(having)}", _KEY)
    if not (changed := [each for each in chosen if each in having]):
        raise StudyError(f"it changes no {key}; name a class that has one", _KEY)
    changed += [each for each in having if kind == "mix" and each != job_class]
    return [(study["classes"][each], key) for each in changed]


def what_if_of(network: Network, numbers: Numbers) -> dict[str, str]:
    """Recognised by which numbers change along the axis."""
    moving = {
        name: np.argwhere(~np.isclose(each, each[..., :1], 1e-12, 0).all(axis=-1)).tolist()
        for name, each in numbers._asdict().items()
    }
    changes = [name for name, each in moving.items() if each]
    found, values = {}, None
    if changes == ["times"] and len({at for at, _ in moving["times"]}) == 1:
        at, indices = moving["times"][0][0], [index for _, index in moving["times"]]
        demands = numbers.times[at] * numbers.visits[at]
        found = {"type": DEMAND, "stationName": network.stations[at].name}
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
            {"type": POPULATION if first.population else ARRIVALS},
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
                {"type": MIX, "className": first.name},
                sizes[indices[0]] / sizes[alike, 0].sum(),
            )
        elif set(indices) <= set(alike):
            values = _common_scale(sizes[alike])
    if values is None:
        raise lacks("this axis as a what-if analysis", "sweep.grid", "fix it with --set")
    return found | {"values": joined(values[1:])}


def _common_scale(rows: np.ndarray) -> np.ndarray | None:
    """[point]: the factor by which all of them differ from the first point, if there is one."""
    scale = rows.sum(axis=0) / (rows[:, 0].sum() or np.nan)
    return scale if np.allclose(rows, rows[:, :1] * scale, 1e-12, 0) else None
