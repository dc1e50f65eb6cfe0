"""One closed class in 60-digit arithmetic, straight from the product form."""

import decimal
import operator
from decimal import Decimal


def solve_precisely(demands, servers, think, population):
    """The throughput and the mean queue at each station."""
    with decimal.localcontext(prec=60, Emin=decimal.MIN_EMIN, Emax=decimal.MAX_EMAX):
        demands, think = [Decimal(each) for each in demands], Decimal(think)
        delay = [Decimal(1)]
        for jobs in range(1, population + 1):
            delay.append(delay[-1] * think / jobs)
        queues = []
        for index, last in enumerate(zip(demands, servers, strict=True)):
            others = delay
            for other, station in enumerate(zip(demands, servers, strict=True)):
                if other != index:
                    others = _with_station(others, *station)
            own = _weights(*last, population)
            terms = [own[jobs] * others[population - jobs] for jobs in range(population + 1)]
            queues.append(float(_dot(terms, range(population + 1)) / sum(terms)))
        one_less = _dot(own[:population], others[population - 1 :: -1])
        return float(one_less / sum(terms)), queues


def _dot(first, second):
    return sum(map(operator.mul, first, second))


def _weights(demand, servers, most):
    weights = [Decimal(1)]
    for jobs in range(1, most + 1):
        weights.append(weights[-1] * demand / min(jobs, servers))
    return weights


def _with_station(constants, demand, servers):
    weights = _weights(demand, servers, servers)
    tail, result = 0, []
    for jobs in range(len(constants)):
        if jobs >= servers:
            tail = tail * demand / servers + weights[servers] * constants[jobs - servers]
        result.append(tail + _dot(weights, constants[max(jobs + 1 - servers, 0) : jobs + 1][::-1]))
    return result
