"""The results that JMT has stored in a file, and the same measures from ours."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import xarray as xr

from qsweep.formats.text import decoded
from qsweep.formats.xml_files import parsed

_AT_STATIONS = {
    "Number of Customers": "queue_length",
    "Queue Length": "queue_length",
    "Utilization": "utilization",
    "Throughput": "throughput",
}


class Stored(NamedTuple):
    measure: str
    station: str  # or empty for the whole system
    job_class: str  # or empty for all
    mean: float
    low: float
    high: float
    has_converged: bool

    def ours(self, result: xr.Dataset, is_open: bool) -> float:
        """As in JMT, a closed class's response time includes its reference. NaN if unknown."""
        if self.job_class not in ("", *result["job_class"].values) or self.station not in (
            "",
            *result["station"].values,
        ):
            return float("nan")
        chosen = {"job_class": self.job_class, "station": self.station}
        own = result.sel({name: [each] for name, each in chosen.items() if each})
        completed = own["system_throughput"]
        if self.station and self.measure in _AT_STATIONS:
            return float(own[_AT_STATIONS[self.measure]].sum())
        if self.station and self.measure in ("Response Time", "Residence Time"):
            flow = own["throughput"] if self.measure == "Response Time" else completed
            return float(own["queue_length"].sum() / flow.sum())
        if self.measure == "System Response Time":
            # Tasks count at stations, so an open class goes by its own response time.
            jobs = own["response_time"] * completed if is_open else own["queue_length"]
            return float(jobs.sum() / completed.sum())
        return float(completed.sum()) if self.measure == "System Throughput" else float("nan")


def stored_in(path: Path) -> Iterator[Stored]:
    """Of a what-if analysis, those of its first step."""
    root = parsed(decoded(path.read_bytes()))
    for asked, found in zip(
        root.findall("sim/measure"), root.findall("results/measure"), strict=False
    ):
        if len(found) and found.get("name", "").endswith(asked.get("type", "")):
            sample = found[-1 if "finalValue" in found.attrib else 0]
            try:
                values = [
                    float(sample.get(each, "nan"))
                    for each in ("meanValue", "lowerBound", "upperBound")
                ]
            except ValueError:
                continue
            has_converged = found.get("state") == "1" or sample.get("validity") == "true"
            kind, station, job_class = (
                asked.get(each, "") for each in ("type", "referenceNode", "referenceUserClass")
            )
            yield Stored(kind, station, job_class, values[0], values[1], values[2], has_converged)
