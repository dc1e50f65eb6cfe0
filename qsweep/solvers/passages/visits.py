"""Where a job can be during a passage, from the routing alone."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from qsweep.dynamics.routing import with_routing
from qsweep.model.errors import Obstacle, StudyError
from qsweep.model.graphs import reached
from qsweep.model.network import SINK, SOURCE, Move, Network, Node, Passage, Route


class Visit(NamedTuple):
    """A stay at a station, or in a fork."""

    place: int
    job_class: int
    stage: int


class VisitMove(NamedTuple):
    move: Move
    route: Route
    visit: Visit | None  # None ends the passage


class VisitGraph:
    """Refuses a passage that never starts or may never end."""

    def __init__(self, network: Network, passage: Passage) -> None:
        self.network = network
        self.passage = passage
        self.key = f"passages.{passage.name}"
        self._rows: dict[Node, list[Move]] = defaultdict(list)
        for move in network.moves:
            self._rows[move.origin].append(move)
        self.starts = list(self._starts())
        # The visits that follow each, by a move or by a transfer.
        self.following: dict[Visit, set[Visit]] = {}
        waiting = [onward.visit for onward in self.starts]
        while waiting:
            if (visit := waiting.pop()) and visit not in self.following:
                self.following[visit] = {
                    each.visit for each in self.onward_moves(visit) if each.visit
                }
                self.following[visit].update(self._transfers(visit))
                waiting += self.following[visit]
        self._check()

    def onward_moves(self, visit: Visit) -> Iterator[VisitMove]:
        may_end = visit.stage == len(self.passage.via)
        for move, route in self._routes(self._rows[Node(visit.place, visit.job_class)]):
            ends = may_end and self.passage.end.matches(route, move.target.job_class)
            yield VisitMove(move, route, None if ends else self._landing(move, route, visit.stage))

    def _starts(self) -> Iterator[VisitMove]:
        classes = self.network.classes
        steps = [
            (move.origin, Node(route[-1], move.target.job_class))
            for move, route in self._routes(self.network.moves)
        ]
        steps += [
            (Node(origin, index), Node(target, index))
            for each in self.network.transfers
            for origin, target in (each.between, each.between[::-1])
            for index in range(len(classes))
        ]
        homes = [
            node
            for node in self._rows
            if classes[node.job_class].may_have_jobs
            and (node.place == SOURCE or classes[node.job_class].population)
        ]
        used = reached(homes, steps)
        for move, route in self._routes(self.network.moves):
            if move.origin in used and self.passage.start.matches(route, move.target.job_class):
                yield VisitMove(move, route, self._landing(move, route, 0))

    def _routes(self, moves: list[Move]) -> Iterator[tuple[Move, Route]]:
        for move in moves:
            for route in self.network.routes(move.origin.place, move.target.place):
                yield move, route

    def _landing(self, move: Move, route: Route, stage: int) -> Visit:
        return Visit(route[-1], move.target.job_class, self.passage.stage_after(stage, route))

    def _transfers(self, visit: Visit) -> Iterator[Visit]:
        for transfer in self.network.transfers:
            for route in (transfer.between, transfer.between[::-1]):
                if route[0] == visit.place:
                    yield Visit(
                        route[1], visit.job_class, self.passage.stage_after(visit.stage, route)
                    )

    def _check(self) -> None:
        if not self.starts:
            raise StudyError(
                "no job makes this move, so the passage never starts; name a move of the routing"
                + (", and the class that the job has after it" * bool(self.network.classes[1:])),
                f"{self.key}.start",
            )
        if any(visit.place == SINK for visit in self.following):
            raise self._endless(
                "a job can leave the network first",
                'end it with ["*", "sink"], or start it where every job goes on to the end',
            )
        last = [
            visit
            for visit in self.following
            if any(not onward.visit for onward in self.onward_moves(visit))
        ]
        back = [(to, visit) for visit, following in self.following.items() for to in following]
        if stuck := self.following.keys() - reached(last, back):
            raise self._endless(
                f"a job at {self.network.place(min(stuck).place).name!r} cannot get there",
                "name a move that the job keeps making",
            )

    def _endless(self, reason: str, advice: str) -> StudyError:
        if self.passage.via:
            advice += ", and list in via only what it is sure to visit"
        return StudyError(f"the passage may never end: {reason}; {advice}", f"{self.key}.end")


def visit_graphs(network: Network) -> list[VisitGraph]:
    """Of each passage, in the network with a routing for every class."""
    if not network.passages:
        return []
    key = f"passages.{network.passages[0].name}"
    routed = with_routing(network, Obstacle(key, "a passage follows one job", ""))[0]
    return [VisitGraph(routed, passage) for passage in network.passages]
