"""The Markov chain of a network, state by state. It shares no code with qsweep.

A state counts the jobs of each class at each copy of each station, and a station shares its speed
among the jobs present. That is processor sharing, and gives the same means as the other
disciplines wherever those have a product form.
"""

from collections import Counter

import numpy as np
import scipy.sparse
import scipy.sparse.linalg


def stationary(start, transitions):
    """The states reachable from `start` and their law. `transitions` yields (state, rate, tag)."""
    states, numbers, entries, tagged = [start], {start: 0}, [], []
    for origin, state in enumerate(states):
        for following, rate, tag in transitions(state):
            if rate > 0:
                if following not in numbers:
                    numbers[following] = len(states)
                    states.append(following)
                entries += [(numbers[following], origin, rate), (origin, origin, -rate)]
                tagged.append((origin, rate, tag))
    size = len(states)
    entries = [each for each in entries if each[0]] + [(0, column, 1.0) for column in range(size)]
    rows, columns, rates = zip(*entries, strict=True)
    balance = scipy.sparse.csc_array((rates, (rows, columns)), shape=(size, size))
    law = np.atleast_1d(scipy.sparse.linalg.spsolve(balance, np.eye(1, size)[0]))
    flows = Counter()
    for origin, rate, tag in tagged:
        flows[tag] += law[origin] * rate
    return states, law, flows


def in_jobs(value, jobs):
    return eval(value, {"n": jobs, "sqrt": np.sqrt}) if isinstance(value, str) else value


def solve_chain(study, cut=None):
    """Metrics of a study with routing and plain numbers. Open classes stop at `cut` jobs."""
    stations, classes = study["stations"], study["classes"]
    slots = [
        (name, copy, job_class)
        for name, station in stations.items()
        for copy in range(station.get("copies", 1))
        for job_class in classes
        if name in classes[job_class]["routing"]
    ]
    at = {slot: index for index, slot in enumerate(slots)}
    together = [[at[other] for other in slots if other[:2] == slot[:2]] for slot in slots]

    def speed(name, jobs):
        station = stations[name]
        if station.get("discipline") == "delay":
            return jobs
        given = station.get("speed", f"min(n, {station.get('servers', 1)})")
        return given[min(jobs, len(given)) - 1] if isinstance(given, list) else in_jobs(given, jobs)

    def moves(state, job_class, origin):
        for target, chance in classes[job_class]["routing"][origin].items():
            name, _, becomes = target.partition(":")
            copies = stations.get(name, {}).get("copies", 1)
            for copy in range(copies):
                following = list(state)
                if name != "sink":
                    following[at[name, copy, becomes or job_class]] += 1
                yield tuple(following), chance / copies

    def transitions(state):
        for name, job_class in classes.items():
            if job_class.get("arrival_rate"):
                family = {name} | {
                    t.partition(":")[2] for r in job_class["routing"].values() for t in r
                }
                jobs = sum(state[at[slot]] for slot in slots if slot[2] in family)
                if jobs < job_class.get("limit", cut):
                    for following, chance in moves(state, name, "source"):
                        rate = in_jobs(job_class["arrival_rate"], jobs)
                        yield following, chance * rate, ("source", name)
        for index, (name, _, job_class) in enumerate(slots):
            if state[index]:
                jobs = sum(state[other] for other in together[index])
                time = stations[name]["service_time"]
                time = time[job_class] if isinstance(time, dict) else time
                less = (*state[:index], state[index] - 1, *state[index + 1 :])
                for following, chance in moves(less, job_class, name):
                    rate = speed(name, jobs) * state[index] / jobs / time
                    yield following, chance * rate, (name, job_class)

    start = [0] * len(slots)
    for name, job_class in classes.items():
        if job_class.get("population"):
            start[at[next(iter(job_class["routing"])), 0, name]] = job_class["population"]
    states, law, flows = stationary(tuple(start), transitions)

    counts = np.array(states)
    queues, busy = np.zeros((2, len(stations), len(classes)))
    for index, (name, _, job_class) in enumerate(slots):
        station, place = (
            stations[name],
            (list(stations).index(name), list(classes).index(job_class)),
        )
        share = counts[:, index].astype(float)
        queues[place] += law @ share
        if station.get("discipline") != "delay":
            share /= np.maximum(counts[:, together[index]].sum(axis=1), station.get("servers", 1))
        busy[place] += law @ share / station.get("copies", 1)
    first_rows = {name: next(iter(job_class["routing"])) for name, job_class in classes.items()}
    return {
        "throughput": np.array([[flows[name, each] for each in classes] for name in stations]),
        "queue_length": queues,
        "utilization": busy,
        "system_throughput": np.array([flows[row, name] for name, row in first_rows.items()]),
    }
