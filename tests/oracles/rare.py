"""Stationary distributions that keep the digits of the smallest chances. No code of qsweep's."""

import numpy as np


def stationary(start, transitions):
    """By dense elimination without subtraction. `transitions` yields (state, rate)."""
    states, numbers, entries = [start], {start: 0}, []
    for origin, state in enumerate(states):
        for following, rate in transitions(state):
            if rate > 0:
                if following not in numbers:
                    numbers[following] = len(states)
                    states.append(following)
                entries.append((origin, numbers[following], rate))
    rates, weights = np.zeros((len(states),) * 2), np.ones(len(states))
    for origin, target, rate in entries:
        rates[origin, target] += rate
    for last in range(len(states) - 1, 0, -1):
        (rows,), (columns,) = np.nonzero(rates[:last, last]), np.nonzero(rates[last, :last])
        rates[rows, last] /= rates[last, columns].sum()
        rates[np.ix_(rows, columns)] += np.outer(rates[rows, last], rates[last, columns])
    for state in range(1, len(states)):
        weights[state] = weights[:state] @ rates[:state, state]
    return np.array(states), weights / weights.sum()


def two_servers(arrivals, rates, choose, most):
    """`choose` maps the two queue lengths to a server. Arrivals stop at `most` [server]."""

    def transitions(state):
        for server, step in enumerate(np.eye(2, dtype=int)):
            if state[server]:
                yield tuple(state - step), rates[server]
            if choose(*state) == server and state[server] < most[server]:
                yield tuple(state + step), arrivals

    return stationary((0, 0), transitions)
