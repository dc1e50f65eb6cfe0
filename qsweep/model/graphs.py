"""Reachability in the small graphs of a study."""

from collections import defaultdict
from collections.abc import Iterable
from typing import TypeVar

Vertex = TypeVar("Vertex")


def reached(starts: Iterable[Vertex], edges: Iterable[tuple[Vertex, Vertex]]) -> set[Vertex]:
    following = defaultdict(list)
    for origin, target in edges:
        following[origin].append(target)
    seen = set(starts)
    frontier = list(seen)
    while frontier:
        fresh = set(following[frontier.pop()]) - seen
        seen |= fresh
        frontier += fresh
    return seen
