"""An axis of a study as a what-if analysis of JMVA."""

import numpy as np

from qsweep.conversion.numbers import Numbers, joined, lacks
from qsweep.model.files import what_ifs
from qsweep.model.network import Network


def what_if_of(network: Network, numbers: Numbers) -> dict[str, str]:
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
        raise lacks("this axis as a what-if analysis", "sweep.grid", "fix it with --set")
    return found | {"values": joined(values[1:])}


def _common_scale(rows: np.ndarray) -> np.ndarray | None:
    """[point]: the factor by which all of them differ from the first point, if there is one."""
    scale = rows.sum(axis=0) / (rows[:, 0].sum() or np.nan)
    return scale if np.allclose(rows, rows[:, :1] * scale, 1e-12, 0) else None
