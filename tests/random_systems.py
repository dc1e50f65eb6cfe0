"""Small networks with random mixtures of the keys for waiting, traffic and pools."""

import random

SHAPES = [
    {"scv": 0.5},
    {"scv": 3},
    {"type": "phase-type", "probabilities": [0.7, 0.3], "generator": [[-3, 1], [2, -2.5]]},
]
ORDERS = [
    "fcfs",
    "fcfs",
    "lcfs",
    "random",
    "priority",
    "priority-preemptive",
    "lcfs-pr",
    "ps",
    "dps",
]


def random_system(seed, clocked=False):
    """Every class has a population or a limit, so that its chain is finite.

    With `clocked` it also has the keys that only a simulation covers.
    """
    draw = random.Random(seed)

    def sometimes(chance):
        return draw.random() < chance

    def number(low=0.4, high=1.5):
        return round(draw.uniform(low, high), 2)

    names = ["a", "b"][: 1 + sometimes(0.4)]
    places = ["p", "q", "r"][: draw.choice([2, 2, 3]) if not names[1:] else 2]
    is_simple = len(names) > 1 or len(places) > 2
    stations = {}
    for place in places:
        order = draw.choice(ORDERS + ["sjf", "srpt"] * clocked)
        own = stations[place] = {"discipline": order, "service_time": {n: number() for n in names}}
        shares = order in ("ps", "dps")
        if order.startswith("priority"):
            own["priorities"] = draw.sample(names, len(names))
        if order == "dps":
            own["weights"] = {name: number(0.3, 4) for name in names}
        if sometimes(0.3) and not shares:
            own["server_speeds"] = [number(), number()]
        elif sometimes(0.3):
            own["servers"] = 2
        elif sometimes(0.15) and not is_simple:
            own["copies"] = 2
        if sometimes(0.25):
            shape = draw.choice(SHAPES + [{"type": "gamma", "scv": 0.7}] * clocked)
            own["distribution"] = {names[0]: shape} if names[1:] else shape
        if sometimes(0.35) and not shares:
            own["patience"] = {names[-1]: number(1, 4)}
            if sometimes(0.25):
                own["patience_distribution"] = draw.choice(SHAPES[:2])
        if sometimes(0.5):
            own["when_full"] = draw.choice(["repeat", "drop", "block"])
            own |= {"capacity": 2} if sometimes(0.8) else {"class_capacity": {names[0]: 1}}
        if sometimes(0.3) and order in ("fcfs", "lcfs", "random", "priority"):
            own["batch"] = {"max": draw.choice([2, 3])}
            own["service_time"] = {name: f"{number()} + 0.2 * batch_size" for name in names}
            if clocked or ("patience" in own and not names[1:]):
                own["batch"] |= {"min": 2} | ({"linger": number()} if clocked else {})
        if sometimes(0.15) and not (names[1:] and order == "random"):
            own |= {"failure_rate": 0.15, "repair_rate": 0.8, "fails_idle": sometimes(0.5)}

    dispatchers, first = {}, places[0]
    if sometimes(0.3):
        policy = draw.choice(["shortest-queue", "round-robin"])
        dispatchers["lb"], first = {"targets": places[:2], "policy": policy}, "lb"
    classes = {}
    for name in names:
        is_closed = sometimes(0.3)
        before, after = ("home", "home") if is_closed else ("source", "sink")
        routing = {before: {first: 1}}
        for place, following in zip(places, [*places[1:], None], strict=True):
            routing[place] = {following: 0.75, after: 0.25} if following else {after: 1}
        if sometimes(0.2):
            routing[places[-1]] = {after: 0.7, places[-1]: 0.3}
        own = classes[name] = {"routing": routing}
        jobs = 2 if names[1:] else 3 if is_simple else 4
        if is_closed:
            stations["home"] = {"discipline": "delay", "service_time": 2}
            own |= {"population": jobs, "reference": "home"}
        else:
            own |= {"arrival_rate": number(0.3, 0.9), "limit": jobs}
            if sometimes(0.25):
                own["arrival_distribution"] = draw.choice(
                    SHAPES + [{"type": "weibull", "scv": 2}] * clocked
                )
            if sometimes(0.25):
                own["arrival_batch"] = 2
            if sometimes(0.25):
                own["bursts"] = {"peak": 3, "share": 0.2, "duration": 2}
        if clocked and sometimes(0.7):
            own |= {"timeout": number(2, 6), "cancel": is_closed or sometimes(0.5)}
            own |= {"retries": 2, "backoff": "0.5 * 2 ** attempt"} if sometimes(0.6) else {}

    pools = {}
    if sometimes(0.45):
        rule = draw.choice(["wait", "wait", "drop"])
        pools["outer"] = {"stations": places[sometimes(0.3) :], "size": 2, "when_full": rule}
        if sometimes(0.4):
            pools["inner"] = {"stations": places[-1:], "size": 1}
    return {"stations": stations, "dispatchers": dispatchers, "classes": classes, "pools": pools}
