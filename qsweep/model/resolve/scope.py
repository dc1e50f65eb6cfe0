"""The names that a study declares."""

from collections.abc import Collection, Mapping
from typing import Any

from qsweep.model.errors import StudyError, unknown
from qsweep.model.network import ATTEMPT, BATCH_SIZE, JOBS
from qsweep.model.parameters import Parameters, text
from qsweep.model.quantities import Domain, Quantity, quantity
from qsweep.model.schema import Study

Source = float | str
# Either end of a move may be this.
ANY = "*"
_MEANINGS = {
    JOBS: "the number of jobs",
    BATCH_SIZE: "the jobs in the batch",
    ATTEMPT: "the number of the attempt",
}


class Scope:
    def __init__(self, study: Study, texts: Mapping[str, str]) -> None:
        parameters = Parameters(study)
        self._numbers = parameters.numbers
        self._texts = {**parameters.texts, **texts}
        self.stations = {name: index for index, name in enumerate(study.stations)}
        self.classes = {name: index for index, name in enumerate(study.classes)}
        self.submodels = list(study.submodels)
        self.places: dict[str, int] = {}
        for table in ("stations", "dispatchers", "forks", "classes", "passages"):
            for name in getattr(study, table):
                key = f"{table}.{name}"
                if not name.strip():
                    raise StudyError("one of them has an empty name; give it one", table)
                if ":" in name or name.startswith("$"):
                    raise StudyError("a name cannot hold a colon or start with $; rename it", key)
                if table in ("classes", "passages"):
                    continue
                if name in ("source", "sink"):
                    raise StudyError("routing uses this name for the outside; rename it", key)
                if name in self.places:
                    raise StudyError("routing knows another place by this name; rename it", key)
                self.places[name] = len(self.places)

    def text(self, field: str) -> str:
        return text(field, self._texts)

    def quantity(
        self, source: Source, key: str, domain: Domain, state: Collection[str] = ()
    ) -> Quantity:
        """`state` names what it may read besides the parameters."""
        found = quantity(source, key, domain, self._numbers.union(state))
        for name in found.expression.names.intersection(state, self._numbers):
            meaning = _MEANINGS.get(name, "the target's own")
            raise StudyError(f"here {name} is {meaning}; rename parameter {name!r}", key)
        return found

    def optional(
        self, source: Source | None, key: str, domain: Domain, state: Collection[str] = ()
    ) -> Quantity | None:
        return None if source is None else self.quantity(source, key, domain, state)

    def listed(
        self, sources: Any, key: str, domain: Domain, state: Collection[str] = ()
    ) -> tuple[Quantity, ...]:
        """From a list, one value or none."""
        if not isinstance(sources, list):
            return () if sources is None else (self.quantity(sources, key, domain, state),)
        return tuple(
            self.quantity(each, f"{key}.{index}", domain, state)
            for index, each in enumerate(sources)
        )

    def station(self, name: str, key: str) -> int:
        return _number("station", name, self.stations, key)

    def place(self, name: str, key: str) -> int:
        return _number("station", name, self.places, key)

    def job_class(self, name: str, key: str) -> int:
        return _number("class", name, self.classes, key)


def _number(kind: str, name: str, numbers: Mapping[str, int], key: str) -> int:
    if name not in numbers:
        raise unknown(kind, name, numbers, key)
    return numbers[name]
