"""Resolve the names in a passage."""

from qsweep.model import schema
from qsweep.model.errors import StudyError
from qsweep.model.network import SINK, SOURCE, MovePattern, Passage
from qsweep.model.resolve.scope import ANY, Scope


def resolve_passage(scope: Scope, name: str, table: schema.Passage) -> Passage:
    key = f"passages.{name}"
    start = _pattern(scope, table.start, f"{key}.start")
    if table.job_class is not None:
        job_class = scope.job_class(scope.text(table.job_class), f"{key}.job_class")
        if start.job_class not in (None, job_class):
            raise StudyError("start names another class; keep one of them", f"{key}.job_class")
        start = start._replace(job_class=job_class)
    stops = [table.via] if isinstance(table.via, str) else table.via or []
    via = tuple(
        frozenset(
            scope.place(each, f"{key}.via") for each in ([stop] if isinstance(stop, str) else stop)
        )
        for stop in stops
    )
    return Passage(name, start, _pattern(scope, table.end, f"{key}.end"), via)


def _pattern(scope: Scope, move: tuple[str, str], key: str) -> MovePattern:
    origin, target = map(scope.text, move)
    if origin == "sink" or target == "source":
        raise StudyError('jobs come from "source" and go to "sink"; swap the two names', key)
    target, switches, job_class = target.partition(":")
    special = {ANY: None, "source": SOURCE, "sink": SINK}
    places = (special[end] if end in special else scope.place(end, key) for end in (origin, target))
    return MovePattern(
        next(places), next(places), scope.job_class(job_class, key) if switches else None
    )
