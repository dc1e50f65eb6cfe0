"""Passage times from a chain in which every job has a name, by matrix exponentials.

It shares no code with qsweep, tags nothing and forgets nothing. A state lists, for each station of
a closed network, its jobs in order as (name, class, Erlang phase).
"""

import numpy as np
import scipy.linalg

from oracles.full_chain import stationary


class NamedJobs:
    def __init__(self, study):
        self.stations, self.classes = study["stations"], study["classes"]
        self.names = list(self.stations)
        jobs = [each for each, table in self.classes.items() for _ in range(table["population"])]
        first = tuple((name, job_class, 0) for name, job_class in enumerate(jobs))
        start = (first,) + ((),) * (len(self.names) - 1)
        self.states, self.law, _ = stationary(start, self.transitions)

    def transitions(self, state):
        """The tag of each is (job, from, to) if a job moves."""
        for at, (origin, queue) in enumerate(zip(self.names, state, strict=True)):
            table = self.stations[origin]
            phases = table.get("distribution", {}).get("phases", 1)
            servers, kind = table.get("servers", 1), table.get("discipline", "fcfs")
            served = queue if kind in ("ps", "delay") else queue[:servers]
            for index, (name, job_class, phase) in enumerate(served):
                rate = phases / table["service_time"][job_class]
                rate *= min(1, servers / len(queue)) if kind == "ps" else 1

                def put(*job, at=at, queue=queue, index=index):
                    return self.replaced(state, at, queue[:index] + job + queue[index + 1 :])

                if phase + 1 < phases:
                    yield put((name, job_class, phase + 1)), rate, None
                    continue
                for target, chance in self.classes[job_class]["routing"][origin].items():
                    target, _, switched = target.partition(":")
                    to, job = self.names.index(target), (name, switched or job_class, 0)
                    for left, share in self.next_served(put(), at):
                        if len(left[to]) >= self.stations[target].get("capacity", np.inf):
                            yield from self.rejected(
                                put(), at, (name, job_class, 0), rate * chance * share
                            )
                        else:
                            joined = self.replaced(left, to, self.joined(target, left[to], job))
                            yield joined, rate * chance * share, (job[:2], origin, target)

    def rejected(self, state, at, job, rate):
        """Its server takes the next job only when it is back in line."""
        table, queue = self.stations[self.names[at]], (*state[at], job)
        if table["discipline"] == "priority":
            queue = tuple(sorted(queue, key=lambda each: table["priorities"].index(each[1])))
        else:
            queue = self.joined(self.names[at], state[at], job)
        for following, share in self.next_served(self.replaced(state, at, queue), at):
            yield following, rate * share, None

    def replaced(self, state, at, queue):
        if self.stations[self.names[at]].get("discipline") in ("ps", "delay"):
            queue = tuple(sorted(queue))
        return (*state[:at], queue, *state[at + 1 :])

    def next_served(self, state, at):
        queue = state[at]
        if self.stations[self.names[at]].get("discipline") != "random" or not queue:
            return [(state, 1)]
        orders = [(job, *sorted(set(queue) - {job})) for job in queue]
        return [(self.replaced(state, at, order), 1 / len(queue)) for order in orders]

    def joined(self, station, queue, job):
        table = self.stations[station]
        kind = table.get("discipline", "fcfs")
        if kind == "lcfs-pr":
            return (job, *queue)
        kept = table.get("servers", 1) if kind == "priority" else 0
        if kind.startswith("priority"):
            line = sorted((*queue, job)[kept:], key=lambda each: table["priorities"].index(each[1]))
            return (*(*queue, job)[:kept], *line)
        return (*queue, job)

    def tail(self, start, end, job_class, times, via=None):
        size, number = len(self.states), {state: n for n, state in enumerate(self.states)}
        moves = [
            (number[state], number[following], rate, move)
            for state in self.states
            for following, rate, move in self.transitions(state)
        ]
        found, total = 0, 0
        for name in range(len(self.states[0][0])):
            flows, generator = np.zeros(2 * size), np.zeros((2 * size, 2 * size))
            for origin, target, rate, move in moves:
                own = move is not None and move[0][0] == name
                visits = own and move[2] == via
                if own and move[1:] == start and job_class in (None, move[0][1]):
                    flows[target + size * (visits or not via)] += self.law[origin] * rate
                for half in (0, size):
                    generator[origin + half, origin + half] -= rate
                    if not (half and own and move[1:] == end):
                        generator[origin + half, target + (size if visits else half)] += rate
            if not via:
                flows, generator = flows[size:], generator[size:, size:]
            found += np.array([(flows @ scipy.linalg.expm(generator * t)).sum() for t in times])
            total += flows.sum()
        return found / total
