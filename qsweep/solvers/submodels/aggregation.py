"""Rewrite a study so that some of its stations become the submodel of one."""

from collections.abc import Iterable, Mapping
from typing import Any

from qsweep.dynamics.fixed_routing import is_fixed, routed_moves
from qsweep.formats.studies import read_study, with_table_rows
from qsweep.model.errors import StudyError, unknown
from qsweep.model.network import SINK, SOURCE
from qsweep.model.parameters import Parameters
from qsweep.model.resolve import resolve
from qsweep.model.schema import Study
from qsweep.runtime.batch import Batch, Points
from qsweep.runtime.values import Values
from qsweep.solvers.product_form.flows import flows_at

Row = dict[str, Any]
_MEMBERS = {
    "dispatchers": "targets",
    "forks": "branches",
    "transfers": "between",
    "groups": "stations",
}


def aggregated(study: Study, stations: Iterable[str], name: str) -> Study:
    resolve(with_table_rows(study))
    outer = study.model_dump(exclude_defaults=True)
    inside = set(stations)
    for each in inside - study.stations.keys():
        raise unknown("station", each, study.stations, "stations")
    if not inside or name in {*study.stations, *study.dispatchers, *study.forks, *study.submodels}:
        raise StudyError("give one or more stations, and a name that is not in use", "stations")
    inner: dict[str, Any] = {
        "stations": {each: outer["stations"].pop(each) for each in study.stations if each in inside}
    }
    _move_junctions(outer, inner, inside)
    entries = [_retarget(outer, key, inside, name) for key in outer.get("dispatchers", ())]

    inner["classes"] = {}
    for job_class, table in outer["classes"].items():
        reference = table.get("reference") or [*table.get("routing", [""])][:1]
        if "population" in table and inside & {
            *([reference] if isinstance(reference, str) else reference)
        }:
            raise StudyError(
                "jobs have to complete outside the aggregate; name such a station",
                f"classes.{job_class}.reference",
            )
        kind = next(key for key in ("routing", "visits", "demands") if key in table)
        if own := {key: table[kind].pop(key) for key in list(table[kind]) if key in inside}:
            if kind == "routing":
                own = _cut(study, job_class, table[kind], own, inside, name, entries)
            else:
                table[kind][name] = 1
            inner["classes"][job_class] = {kind: own}
    outer["stations"][name] = {"submodel": name}
    outer.setdefault("submodels", {})[name] = inner
    return read_study(outer)


def _move_junctions(outer: dict[str, Any], inner: dict[str, Any], inside: set[str]) -> None:
    # A dispatcher may name another that is listed after it.
    for table, members in [*_MEMBERS.items()][:1] * len(outer.get("dispatchers", ())) + [
        *_MEMBERS.items()
    ]:
        for key in [
            key for key, each in outer.get(table, {}).items() if inside >= _names(each[members])
        ]:
            inner.setdefault(table, {})[key] = outer[table].pop(key)
            inside.update([key] if table in ("dispatchers", "forks") else [])
    for table, members in _MEMBERS.items():
        for key, each in outer.get(table, {}).items():
            if len(inside & _names(each[members])) > (table == "dispatchers"):
                raise StudyError(
                    "it lies partly in the aggregate; take all of its stations, or none",
                    f"{table}.{key}",
                )


def _names(members: Iterable[str | list[str]]) -> set[str]:
    """A fork's branch may be a path."""
    return {name for each in members for name in ([each] if isinstance(each, str) else each)}


def _retarget(outer: dict[str, Any], key: str, inside: set[str], name: str) -> tuple[str, Row]:
    """Point a dispatcher at the aggregate. Its row is where it used to send jobs there."""
    table = outer["dispatchers"][key]
    row = {each: 1 for each in table["targets"] if each in inside}
    table["targets"] = [name if each in inside else each for each in table["targets"]]
    if "branches" in table:
        renamed = ((name if each in inside else each for each in own) for own in table["branches"])
        table["branches"] = [list(dict.fromkeys(each)) for each in renamed]
    return key, row


def _cut(
    study: Study,
    job_class: str,
    rest: dict[str, Row],
    own: dict[str, Row],
    inside: set[str],
    name: str,
    dispatched: list[tuple[str, Row]],
) -> dict[str, Row]:
    """The submodel's routing. `rest` becomes the routing around it."""
    if any(
        ":" in target
        for each in study.classes.values()
        for row in (each.routing or {}).values()
        for target in row
    ):
        raise StudyError("jobs that switch class cannot be aggregated", f"classes.{job_class}")
    entries = {
        key: row
        for key, row in dispatched
        if row.keys() & (inside - study.stations.keys() | own.keys())
    }
    for origin, row in rest.items():
        if entering := {target: row.pop(target) for target in list(row) if target in inside}:
            entries[origin], row[name] = entering, _sum(entering.values())
    exits = {}
    for origin, row in own.items():
        if leaving := {target: row.pop(target) for target in list(row) if target not in inside}:
            exits[origin], row["sink"] = leaving, _sum(leaving.values())
    rest[name] = _common_row(study, job_class, exits)
    return {"source": _common_row(study, job_class, entries)} | own


def _common_row(study: Study, job_class: str, rows: Mapping[str, Row]) -> Row:
    """Rows that differ are weighted by their flows, which keeps the visits to every station."""
    shares = [_normalised(row) for row in rows.values()]
    if shares and all(each == shares[0] for each in shares):
        return shares[0]
    network = resolve(with_table_rows(study))
    adaptive = any(
        not is_fixed(network, each) and each.policy != "linear" for each in network.dispatchers
    )
    moves = [] if adaptive else routed_moves(network)
    if adaptive or any(move.probability.expression.names for move in moves):
        raise StudyError(
            "jobs enter or leave the aggregate in several ways, whose shares are not constant; "
            "choose stations with one way in and one way out",
            f"classes.{job_class}.routing",
        )
    values = Values(Parameters(study), Points({}, (1, 1)), Batch((1, 1)))
    flows, found = (
        flows_at(network, values),
        dict.fromkeys((t for row in rows.values() for t in row), 0.0),
    )
    outside = {SOURCE: "source", SINK: "sink"}
    for move in moves:
        origin, target = (
            outside.get(each.place) or network.place(each.place).name
            for each in (move.origin, move.target)
        )
        if network.classes[move.origin.job_class].name == job_class and target in rows.get(
            origin, ()
        ):
            found[target] += float(flows[move.origin][0] * values(move.probability)[0])
    return _normalised(found)


def _normalised(row: Row) -> Row:
    total = _sum(row.values())
    if len(row) == 1:
        return dict.fromkeys(row, 1)
    if isinstance(total, str):
        return {target: f"({share}) / ({total})" for target, share in row.items()}
    return {target: share / (total or 1) for target, share in row.items()}


def _sum(shares: Iterable[Any]) -> Any:
    listed = list(shares)
    if any(isinstance(each, str) for each in listed):
        return " + ".join(f"({each})" for each in listed)
    return min(sum(listed), 1) if abs(sum(listed) - 1) < 1e-12 else sum(listed)
