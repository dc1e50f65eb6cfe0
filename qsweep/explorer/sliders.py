"""A slider or a menu for each parameter, with a range that suits it."""

import contextlib
import math
import re
from typing import Any

import numpy as np

from qsweep.model.errors import StudyError
from qsweep.model.network import Network
from qsweep.model.parameters import Parameters, text_fields
from qsweep.model.positions import spread
from qsweep.model.quantities import Domain
from qsweep.model.resolve import resolve
from qsweep.model.resolve.choices import choices_at
from qsweep.model.schema import Interval, Shares, Study
from qsweep.reports.plots.view import is_geometric, is_text
from qsweep.sweeps.space import Space

_MOST_STOPS = 2001
_WHOLE = (Domain.WHOLE, Domain.COUNT)


def sliders_of(study: Study, network: Network) -> list[dict[str, Any]]:
    """Those that the study sweeps come first, and then those that it chooses."""
    parameters, space = Parameters(study), Space(study)
    numbers, swept = parameters.evaluate({}), space.probe().values
    chosen = study.optimize.over if study.optimize else {}
    shares = [name for e in chosen.values() if isinstance(e, Shares) for name in e.shares]
    counted, found = _counted(study, network), []
    for name in dict.fromkeys([*swept, *chosen, *study.parameters]):
        decision, listed = chosen.get(name), list(np.unique(swept.get(name, [])))
        listed += decision if isinstance(decision, list) else []
        if name in parameters.texts:
            own = list(dict.fromkeys([*space.texts.get(name, listed), parameters.texts[name]]))
            stops = list(dict.fromkeys([*own, *_other_texts(study, name)]))
            found.append(menu(name, stops, parameters.texts[name]))
            found[-1] |= {"compared": own} if own[1:] else {}
        elif name in numbers and math.isfinite(value := float(numbers[name])):
            domains = {each.domain for each in network.quantities if each.expression.tree == name}
            domains |= {Domain.PROBABILITY} if name in shares else set()
            listed += [decision.min, decision.max] if isinstance(decision, Interval) else []
            ends = np.array([each for each in listed if not isinstance(each, str)], float)
            ends = ends[np.isfinite(ends)]
            is_counted = name in counted and value % 1 == 0 and not (ends % 1).any()
            domains |= (
                {Domain.WHOLE} if is_counted or getattr(decision, "integer", False) else set()
            )
            found.append(_slider(name, value, ends, domains))
            # Of a share of a population, say, only the values that are listed give whole jobs.
            if name in counted and name in swept and not is_counted:
                found[-1] = menu(name, np.union1d(ends, value).tolist(), value)
            if isinstance(study.parameters[name], str):
                found[-1]["follows"] = study.parameters[name]
    return [each | {"swept": each["name"] in swept} for each in found]


def menu(name: str, stops: list[Any], value: Any) -> dict[str, Any]:
    """For a parameter that takes only these values."""
    return {"name": name, "stops": stops, "value": value, "text": isinstance(value, str)}


def stored_slider(name: str, labels: np.ndarray) -> dict[str, Any]:
    """It stops at the values that a result has, or at evenly spread ones of very many."""
    stops = labels[spread(len(labels), _MOST_STOPS)]
    if is_text(stops):
        return menu(name, stops.tolist(), str(stops[0])) | {"swept": True}
    stops = np.sort(stops)
    own = menu(name, stops.tolist(), stops[len(stops) // 2].item())
    return own | {"swept": True, "log": bool(is_geometric(stops))}


def _slider(name: str, value: float, listed: np.ndarray, domains: set[Domain]) -> dict[str, Any]:
    is_whole = not domains.isdisjoint(_WHOLE)
    if len(set(listed)) > 1:
        low, high = min(listed.min(), value), max(listed.max(), value)
    elif Domain.PROBABILITY in domains or not (value or is_whole):
        low, high = 0, 1
    elif is_whole:
        low, high = min(1, value), max(2 * value, 8)
    else:
        low, high = sorted([value / 10, 2 * value])
        # Such a value is often a load or a share, which makes no sense above 1.
        high = min(high, 1) if 0.5 <= value < 1 else high
    is_log = bool(not is_whole and low > 0 and is_geometric(np.sort(listed)))
    ends = {"min": float(low), "max": float(high)}
    return {"name": name, "value": value, "whole": is_whole, "log": is_log} | ends


def _counted(study: Study, network: Network) -> set[str]:
    """The parameters from which a whole number is worked out, without rounding."""
    read = {
        name
        for each in network.quantities
        if each.domain in _WHOLE
        and not re.search("'(ceil|floor|where)'", str(each.expression.tree))
        for name in each.expression.names
    }
    for submodel in study.submodels.values():
        given = [
            submodel.limit,
            *(e for own in submodel.stations.values() for e in (own.servers, own.copies)),
        ]
        read |= {each for each in given if isinstance(each, str)}
    return read


def _other_texts(study: Study, name: str) -> list[str]:
    """Those that the study has all the keys for."""
    key = next(key for key, field in text_fields(study) if field == f"${name}")
    found = []
    for text in choices_at(key):
        with contextlib.suppress(StudyError):
            resolve(study, {name: text})
            found.append(text)
    return found
