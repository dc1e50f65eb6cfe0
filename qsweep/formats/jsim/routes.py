"""Follow each class through a JSIM network. Nodes that take no time melt into its routing."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

from qsweep.formats.jsim.nodes import Node, by_class, kind_of, parts_of, text_of, tidy, value_of
from qsweep.formats.jsim.problems import Problems, UnsupportedError

SOURCE, SINK = "source", "sink"
_POLICIES = {
    "RoundRobinStrategy": "round-robin",
    "ShortestQueueLengthRoutingStrategy": "shortest-queue",
    "PowerOfKRoutingStrategy": "power-of-d",
}
_MOST_TASKS, _MOST_STEPS = 1000, 100_000
# A place and a class.
Stop = tuple[str, str]


class Routes:
    def __init__(self, nodes: Mapping[str, Node], closed: set[str], problems: Problems) -> None:
        self._nodes, self._closed, self._problems, self._steps = nodes, closed, problems, 0
        self._strategies = {name: each.per_class("RoutingStrategy") for name, each in nodes.items()}
        self._switches = {name: each.per_class("matrix") for name, each in nodes.items()}
        self._forking = {
            name: _forking(each) for name, each in nodes.items() if "Fork" in each.sections
        }
        self._joining = {name: each.per_class("JoinStrategy") for name, each in nodes.items()}
        self.rows: dict[str, dict[str, dict[str, float]]] = defaultdict(dict)  # by class
        self.visitors: dict[str, dict[str, None]] = defaultdict(dict)  # by station
        self.dispatchers: dict[str, dict[str, Any]] = {}
        self.forks: dict[str, dict[str, Any]] = {}
        # The nodes that a job may pass in no time, with both ends; and those that are dispatchers.
        self.ways: set[tuple[str, ...]] = set()
        self.choosing: set[str] = set()

    def follow(self, start: str, job_class: str) -> None:
        left = [(start, job_class)]
        while left:
            name, own = left.pop(0)
            node = self._nodes[name]
            row = SOURCE if "RandomSource" in node.sections else name
            if row in self.rows[own]:
                continue
            self.rows[own][row] = chances = dict[str, float]()
            with self._problems.at(name):
                if node.service:
                    self.visitors[name][own] = None
                leaves = self._fork(node, own) if name in self._forking else name
                for (place, new), chance in self._onward(leaves, own, ()):
                    key = place if new == own or place == SINK else f"{place}:{new}"
                    chances[key] = tidy(chances.get(key, 0) + chance)
                    behind = self.dispatchers.get(place, {"targets": [place]})["targets"]
                    left += [(each, new) for each in behind if each != SINK]

    def _onward(
        self, name: str, job_class: str, past: tuple[str, ...]
    ) -> Iterator[tuple[Stop, float]]:
        """Where a job that leaves this node stops next."""
        self._steps += 1
        if name in past or self._steps > _MOST_STEPS or len(past) > 100:
            raise UnsupportedError("a loop or a maze of nodes that take no time", name)
        for target, chance in self._choices(self._nodes[name], job_class).items():
            # A dispatcher has the name of its router, or one that no node has.
            node = None if target == name and name in self.dispatchers else self._nodes.get(target)
            if node is None or node.service or target in self._forking:
                ends = [target] if node else self.dispatchers[target]["targets"]
                self.ways |= {(*past, name, each) for each in ends}
                yield (target, job_class), chance
            elif "JobSink" in node.sections:
                self.ways.add((*past, name, target))
                yield (SINK, job_class), chance
            else:
                for new, share in self._switched(node, job_class).items():
                    for stop, rest in self._onward(target, new, (*past, name)):
                        yield stop, chance * share * rest

    def _choices(self, node: Node, job_class: str) -> dict[str, float]:
        strategy = self._strategies[node.name].get(job_class)
        kind = "RandomStrategy" if strategy is None else kind_of(strategy)
        outputs = [
            each
            for each in node.outputs
            if not (job_class in self._closed and "JobSink" in self._nodes[each].sections)
        ]
        if not outputs or kind == "DisabledRoutingStrategy":
            raise UnsupportedError(f"jobs of {job_class} that have no way on", node.name)
        if kind == "RandomStrategy" or len(outputs) == 1:
            return {each: 1 / len(outputs) if outputs[1:] else 1 for each in outputs}
        assert strategy is not None
        if kind == "EmpiricalStrategy":
            entries = (parts_of(each) for listed in parts_of(strategy) for each in parts_of(listed))
            given = {text_of(name): value_of(chance) for name, chance in entries}
            return _shares({name: each for name, each in given.items() if name in outputs}, node)
        if kind not in _POLICIES:
            raise UnsupportedError(f"the routing {strategy.get('name', kind)}", node.name)
        if not all(self._nodes[each].service for each in outputs):
            raise UnsupportedError(f"{_POLICIES[kind]} among nodes that are no stations", node.name)
        # Each class has a turn of its own.
        is_plain = (
            len(node.classes) == 1
            and "ServiceTunnel" in node.sections
            and "RandomSource" not in node.sections
        )
        name = node.name if is_plain else f"{node.name} for {job_class}"
        self.dispatchers[name] = {"targets": outputs, "policy": _POLICIES[kind]}
        if _POLICIES[kind] == "power-of-d":
            samples, *memory = parts_of(strategy)
            if "true" in map(text_of, memory):
                raise UnsupportedError("the routing Power of k with memory", node.name)
            self.dispatchers[name]["d"] = value_of(samples)
        self.choosing.add(node.name)
        return {name: 1}

    def _switched(self, node: Node, job_class: str) -> dict[str, float]:
        if (row := self._switches[node.name].get(job_class)) is None:
            return {job_class: 1}
        return _shares(
            {name: value_of(each) for name, each in by_class(row, node.classes).items()}, node
        )

    def _fork(self, node: Node, job_class: str) -> str:
        """It returns the join."""
        branches, joins = list[Any](), set()
        for first, count in self._tasks(node, job_class).items():
            path, name = list[str](), first
            while "Join" not in (step := self._nodes[name]).sections:
                if not step.service or len(step.outputs) != 1 or name in path:
                    raise UnsupportedError("a branch that is no plain line of stations")
                self.visitors[name][job_class] = None
                self.ways.add((name, step.outputs[0]))
                path, name = [*path, name], step.outputs[0]
            branches += [path if len(path) != 1 else path[0]] * count
            joins.add(name)
        if len(joins) != 1 or [] in branches:
            raise UnsupportedError("branches that are empty, or end at different joins")
        (join,) = joins
        rule = self._joining[join].get(job_class)
        # JMT lets the other tasks of a quorum run on, where `needed` cancels them.
        if rule is not None and kind_of(rule) != "NormalJoin":
            required = [value_of(each) for each in parts_of(rule) if text_of(each)]
            if kind_of(rule) != "PartialJoin" or required != [len(branches)]:
                raise UnsupportedError(f"the join {rule.get('name')}", join)
        if self.forks.setdefault(node.name, {"branches": branches}) != {"branches": branches}:
            raise UnsupportedError("branches that differ by class")
        return join

    def _tasks(self, node: Node, job_class: str) -> dict[str, int]:
        """By output."""
        each_link, most_jobs, strategies = self._forking[node.name]
        if most_jobs != -1:
            raise UnsupportedError("a limit on the jobs between a fork and its join")
        found = dict.fromkeys(node.outputs, each_link)
        if (strategy := strategies.get(job_class)) is not None:
            if kind_of(strategy) != "ProbabilitiesFork":
                raise UnsupportedError(f"the fork {strategy.get('name')}")
            found = {}
            for path in (each for listed in parts_of(strategy) for each in parts_of(listed)):
                (name, chance), counts = map(parts_of, parts_of(path))
                numbers = [
                    value_of(count) for count, share in map(parts_of, counts) if value_of(share)
                ]
                if value_of(chance) not in (0, 1) or len(numbers) != 1:
                    raise UnsupportedError("a random number of tasks")
                if value_of(chance) and numbers[0] and text_of(name) in node.outputs:
                    found[text_of(name)] = numbers[0]
        if sum(map(abs, found.values())) > _MOST_TASKS:
            raise UnsupportedError(f"over {_MOST_TASKS:,} tasks a job")
        return {name: int(each) for name, each in found.items()}


def _forking(node: Node) -> tuple[float, float, dict[str, Any]]:
    """The tasks for each link, the most jobs, and by class any strategy that replaces the first."""
    simplified, strategies = node.take("isSimplifiedFork"), node.per_class("ForkStrategy")
    is_simple = simplified is None or text_of(simplified) == "true"
    return node.number("jobsPerLink", 1), node.number("block", -1), {} if is_simple else strategies


def _shares(chances: Mapping[str, float], node: Node) -> dict[str, float]:
    """Some are stored in single precision."""
    if abs((total := sum(chances.values())) - 1) > 1e-5:
        raise UnsupportedError(f"probabilities that sum to {total:g}", node.name)
    return {name: each if total == 1 else each / total for name, each in chances.items() if each}
