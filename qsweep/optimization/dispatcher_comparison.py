"""The study that has every policy that a dispatcher could have, side by side."""

from typing import Any, NamedTuple, Self

from qsweep.formats.studies import read_study, with_table_rows
from qsweep.model.errors import StudyError, unknown
from qsweep.model.network import Network
from qsweep.model.resolve import resolve
from qsweep.model.resolve.junctions import POLICY_KEYS
from qsweep.model.schema import Study
from qsweep.solvers.markov.optimal import OPTIMAL, optimal_dispatcher

_PERCENTILE = 0.99


class Comparison(NamedTuple):
    study: Study
    axis: str  # the parameter that holds the policy
    left_out: dict[str, str]  # by policy, why

    @property
    def policies(self) -> list[Any]:
        return list(self.study.sweep.grid[self.axis])

    def only(self, policies: list[str]) -> Self:
        sweep = self.study.sweep
        sweep = sweep.model_copy(update={"grid": sweep.grid | {self.axis: policies}})
        parameters = self.study.parameters | {self.axis: policies[0]}
        return self._replace(
            study=self.study.model_copy(update={"sweep": sweep, "parameters": parameters})
        )

    def without(self, policy: str, why: str) -> Self:
        found = self.only([each for each in self.policies if each != policy])
        return found._replace(left_out=self.left_out | {policy: why})


def comparison_of(study: Study, name: str | None) -> Comparison:
    """With every policy whose keys the dispatcher has, or can do without."""
    study = with_table_rows(study)
    if study.timeline:
        raise StudyError("policies are compared in the steady state; remove it", "timeline")
    if name is None and len(study.dispatchers) != 1:
        advice = "choose one with --dispatcher" if study.dispatchers else "add one"
        raise StudyError(f"policies are compared at one dispatcher; {advice}", "dispatchers")
    name = name or next(iter(study.dispatchers))
    if name not in study.dispatchers:
        raise unknown("dispatcher", name, study.dispatchers, "--dispatcher")
    table, network = study.dispatchers[name], resolve(study)
    axis = table.policy[1:] if table.policy.startswith("$") else "policy"
    while axis in study.parameters and table.policy != f"${axis}":
        axis += "_"
    policies = [
        policy
        for policy, keys in POLICY_KEYS.items()
        if all(getattr(table, key) is not None for key, default in keys.items() if default is ...)
    ]
    targets = [study.stations.get(each) for each in table.targets]
    if len(targets) <= 2 and all(each and each.copies == 1 for each in targets) and table.d is None:
        # Two of two is shortest-queue.
        policies.remove("power-of-d")

    fields: dict[str, Any] = study.model_dump(exclude_defaults=True, exclude={"optimize"})
    fields["parameters"] = study.parameters | {axis: policies[0]}
    fields["dispatchers"][name]["policy"] = f"${axis}"
    fields["passages"] = dict([*fields.get("passages", {}).items()][:1]) or {
        "response": _response(network)
    }
    fields["report"] = {"metrics": ["passage_mean", "passage_quantile"], "quantiles": [_PERCENTILE]}
    grid = fields.setdefault("sweep", {}).setdefault("grid", {})
    grid.pop(axis, None)
    grid[axis] = policies
    found = Comparison(read_study(fields), axis, {})
    try:
        optimal_dispatcher(resolve(found.study, {axis: OPTIMAL}))
    except StudyError as error:
        found = found.without(OPTIMAL, error.problem.partition(";")[0])
    return found


def _response(network: Network) -> dict[str, list[str]]:
    """The passage whose mean is the response time of the first class."""
    job_class = network.classes[0]
    if job_class.reference is None or job_class.population is None:
        return {"start": ["source", "*"], "end": ["*", "sink"]}
    name = network.place(job_class.reference).name
    if network.thinks_at(job_class) is not None:
        return {"start": [name, "*"], "end": ["*", name]}
    moves = job_class.reference_moves
    move = [name, network.place(moves[0].target.place).name if moves else "*"]
    return {"start": move, "end": move}
