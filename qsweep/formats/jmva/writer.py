"""Write the XML of a JMVA model."""

import math
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from qsweep.formats.jmva.numbers import Numbers, joined, lacks
from qsweep.formats.jmva.what_ifs import what_if_of
from qsweep.model.network import Network

_SCHEMA = "{http://www.w3.org/2001/XMLSchema-instance}noNamespaceSchemaLocation"


def as_jmva(title: str, network: Network, numbers: Numbers) -> str:
    model = Element("model", {_SCHEMA: "JMTmodel.xsd"})
    # JMT fails on a description that is empty.
    if title.strip():
        SubElement(model, "description").text = title
    _add_parameters(
        SubElement(model, "parameters"), network, Numbers(*(each[..., 0] for each in numbers))
    )
    algorithms = SubElement(model, "algParams")
    SubElement(algorithms, "algType", name="MVA", tolerance="1.0E-7", maxSamples="10000")
    SubElement(algorithms, "compareAlgs", value="false")
    if numbers.sizes.shape[-1] > 1:
        SubElement(model, "whatIf", what_if_of(network, numbers))
    ElementTree.indent(model)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{ElementTree.tostring(model, "unicode")}\n'


def _add_parameters(parent: Element, network: Network, numbers: Numbers) -> None:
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
            SubElement(times, "servicetime" + "s" * bool(station.speed), own).text = joined(listed)
            SubElement(visits, "visit", own).text = joined(numbers.visits[at, [index]])
    names = [_reference(network, at, each) for at, each in enumerate(numbers.visits.T)]
    # JMT reads them by position, so it takes one for every class or none.
    if all(names):
        references = SubElement(parent, "ReferenceStation", number=str(len(names)))
        for job_class, name in zip(network.classes, names, strict=True):
            SubElement(references, "Class", name=job_class.name, refStation=name)
    elif any(network.thinks_at(each) is not None for each in network.classes):
        raise lacks(
            "a reference for only some classes",
            f"classes.{network.classes[names.index('')].name}",
            "scale its visits so that one station has exactly 1",
        )


def _reference(network: Network, index: int, visits: np.ndarray) -> str:
    """A station that is visited once a job, and is a delay only if the study's reference is."""
    job_class = network.classes[index]
    if not job_class.population:
        return "Arrival Process"
    once = [at for at, each in enumerate(visits) if math.isclose(each, 1)]
    if (delay := network.thinks_at(job_class)) is not None:
        if delay not in once:
            raise lacks(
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
