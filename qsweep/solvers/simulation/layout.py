"""The tables that the host fills and the engine reads. A row names another by its number."""

import numpy as np

NONE = -1
# In the pattern of a move, any place or class.
ANY = -3
# The bits of infinity.
NEVER = 0x7FF << 52
_WIDE = "ask due until key most_entries pools_held borrowed kept_pools wanted due_pools".split()  # noqa: SIM905


def _record(whole: str = "", real: str = "", is_padded: bool = True) -> np.dtype:
    """With a size that is a power of two, a row is found by a shift."""
    fields = [(name, np.int64 if name in _WIDE else np.int32) for name in whole.split()]
    packed = np.dtype(fields + [(name, np.float64) for name in real.split()], align=True)
    names, size = packed.names or (), 1 << (max(packed.itemsize, 8) - 1).bit_length()
    return np.dtype(
        {
            "names": names,
            "formats": [packed[each] for each in names],
            "aligned": True,
            "itemsize": size if is_padded else packed.itemsize,
        }
    )


# Whatever can be due at some time is a row of `timers`. Those of kind JOB are the jobs and tasks.
# One of kind STREAM is never due, and is there for its random numbers.
JOB, ARRIVAL, CLOCK, FAILURE, REPAIR, TRANSFER, PLACEMENT, STREAM = range(8)
# A client is a timer too, of the kind that says what it waits for.
PATIENCE, LINGER, TIMEOUT, BACKOFF, BURST, SURGE, REFRESH = range(8, 15)
# How a queue is ordered. Priorities are levels within the first two.
IN_ORDER, PREEMPTIVE, LAST_FIRST, AT_RANDOM, SHARING = range(5)
NEWEST_FIRST, SHORTEST_FIRST, LEAST_LEFT = range(5, 8)
PHASES, CONSTANT, LOGNORMAL, GAMMA, UNIFORM, WEIBULL, PARETO, MEASURED, NORMAL = range(9)
# What becomes of a job from another station that finds no room.
REPEAT, DROP, BLOCK = range(3)
# Where a way ends, if not at a queue: at a fork or the sink, in rejection, or at a pool's entrance.
NO_QUEUE, REJECTED, AT_POOL = -1, -2, -3
# The stage of a job. One that is FRESH has not been served at this visit, and one that is DONE has
# been but is still there. One that is SHUT_OUT waits for room at a station without being at any.
NOWHERE, FRESH, PAUSED, SERVED, IN_BATCH, DONE, SHUT_OUT, AT_ENTRANCE, FORKED = range(9)
# In place of the client of a job that nobody waits for any more.
LATE = -2
# How a dispatcher chooses.
SHORTEST, RANKED, SCANNED, BIASED, SAMPLED, IN_TURN, FIXED, WEIGHTED, ASKED = range(9)
# The steps of a formula. Those from NEGATIVE on take operands from the stack.
STEPS = (
    *("end", "number", "n", "position", "jobs", "listed", "USub", "abs", "exp", "log", "log1p"),
    *("sqrt", "ceil", "floor", "Add", "Sub", "Mult", "Div", "FloorDiv", "Mod", "Pow", "min", "max"),
    *("Lt", "LtE", "Gt", "GtE", "Eq", "NotEq", "where"),
)
END, NUMBER, JOBS, POSITION, JOBS_AT, LISTED, NEGATIVE, ABS, EXP, LOG, LOG1P = range(11)
SQRT, CEIL, FLOOR, ADD, SUBTRACT, MULTIPLY, DIVIDE, FLOOR_DIVIDE, MODULO, POWER = range(11, 21)
MINIMUM, MAXIMUM, LESS, AT_MOST, GREATER, AT_LEAST, EQUAL, UNEQUAL, WHERE = range(21, 30)
# Why the engine is called, besides going on.
BEGINNING, NEW_EPOCH = 1, 2
# A fault is the number of a cause in the host's list. This one is the first.
NO_ROOM_FAULT = 1

# Durations are counted in bins, by the leading bits of their ratio to `time_unit`.
BIN_BITS, LOWEST_OCTAVE, OCTAVES = 6, -28, 64
BINS = OCTAVES << BIN_BITS
LAYERS = 256

STATE = _record(
    # What grows: rows of `timers`, the first of them that is free, and the arena of the heaps.
    "used_timers most_timers free_timer used_entries most_entries"
    # The most jobs that one event can add; and whether the host has to make room before the next.
    " most_added is_short fault"
    # Of the calendar.
    " leaves free_leaf hole"
    " classes stations places forks transfers passages stages route_length"
    # What is reported: lengths of a distribution, times, moments, arguments, and `joint_busy`.
    " lengths times moments arguments has_pairs"
    # The host's function for policies that have no formula, and its answers so far.
    " ask memo_slots memo_width"
    # Of the way that is being found: the pools to hold at its end, one that is lacking, the queue
    # that has no room and its rule, and how much of `route` the job had gone before it waited.
    " wanted lacking refuser refusal route_done route_width"
    # What an event has left to do: see `follow_ups`. The first two are lines.
    " returning leaving arriving arrivals_left to_release due_pools to_gather is_pending"
    " is_full pools waits histograms bins is_surged"
    # Of a timeline: the bits of the time to stop at, the row of totals that is in use and their
    # width, whether that row is reported, and the waits of such rows that have not ended.
    " until window window_width is_watched unfinished"
    # With the label of a stream, it gives the stream its start.
    " key",
    # The totals count time from `origin`.
    "now origin time_unit",
)
TABLES = {
    "state": STATE,
    # `place` is a job's queue or fork, or what a timer is for. `slot` is its position in the
    # calendar or a heap.
    # `work` is what is left, of a service or of a timer's unit exponential.
    "timers": _record("kind job_class place slot next previous parent tasks", "work rate"),
    # Two random streams for each timer; a job's are for its services and for its routing.
    "streams": np.dtype(np.uint64),
    "layers": _record(real="width inner height"),
    # `due` is the bits of a time. They are in the same order, and whole numbers compare faster.
    "calendar": _record("item due"),
    "heaps": _record("start size room"),
    "entries": _record("item", "key"),
    "steps": _record("operation index", "number"),
    "stack": np.dtype(np.float64),
    # Formulas by their first step, with the fault of a bad value.
    "formulas": _record("start fault first_known known"),
    "numbers": np.dtype(np.float64),
    "indices": np.dtype(np.int64),
    "classes": _record(
        "chain limit arrival_formula timer jobs gap_shape batch is_closed home home_class"
        " has_client retries backoff cancels in_burst",
        "arrival_rate timeout between_bursts during_bursts burst_starts burst_ends surge_end",
    ),
    "chains": _record("jobs is_throttled"),
    "stations": _record(
        "order servers copies first_queue levels first_line clocks first_clock first_bag"
        " speed class_rates capacity accept rejects when_full is_weighted patience_shape"
        " least_batch most_batch first_kind kinds"
        " fails_idle repairers first_outage buckets first_ranking rankings first_group groups"
        " has_transfers is_watched is_coupled stream jobs down next_copy fewest",
        "failure_rate repair_rate since linger",
    ),
    # By station and class.
    "visits": _record(
        "level speed capacity accept stride last completes jobs shape batch_time histogram",
        "service_time busy patience weight pace",
    ),
    # Servers are `kept` by jobs that are done. Jobs are `aside` if they neither need nor use one.
    "queues": _record("station jobs serving down rank ranked kept aside"),
    # By queue and class.
    "held": _record("jobs aside", "busy"),
    "lines": _record("first last"),
    "clocks": _record("timer", "virtual rate since dues"),
    # `square` is the mean square, for the host to check the draws by. Where each time follows
    # on from the last, `resumes` is the row of the phase that the next one begins in.
    "shapes": _record(
        "kind first_row rows first_jump first_restart resumes", "scale spread square"
    ),
    "phases": _record(real="start mean go_on"),
    "groups": _record("first_station stations speed jobs"),
    "transfers": _record("origin target gap timer", "rate"),
    # By place, with the source first, and class.
    "rows": _record("first count"),
    "moves": _record("target job_class completes", "threshold"),
    # In `indices`, where each branch's path begins. A path ends with NONE.
    "forks": _record("first_branch branches needed"),
    # By dispatcher and class.
    "choosers": _record(
        "mode first_option options sample turn_holder turn counts_class sees_all"
        " first_node leaves stream completes fault is_stale sees_work first_seen draws"
    ),
    # `seen` is what a dispatcher that is not up to date takes to be there.
    "options": _record(
        "place queue formula first_station stations shuffled", "rate threshold seen"
    ),
    "nodes": _record("ties", "score rate"),
    "memo_keys": np.dtype(np.uint64),
    "memo_chances": np.dtype(np.float64),
    "route": np.dtype(np.int64),
    "passages": _record(
        "start_origin start_target start_class end_origin end_target end_class"
        " first_stage stages stream fault"
    ),
    # By stage and place: whether a visit there completes the stage.
    "stops": np.dtype(np.int64),
    # By job and stage: how many passages it has under way, and the start of one of them.
    "marks": _record(real="count start"),
    "times": np.dtype(np.float64),
    "arguments": np.dtype(np.float64),
    # Only the full engine has the rest. This one is by timer. `aim` is the queue or the pool that a
    # job waits for, and `size` is the draw of its service, whose mean is 1.
    "progress": _record(
        "stage line aim alarm lingering is_ripe server batch members client move route_length"
        " route_done first_task next_task previous_task pools_held borrowed step began is_counted",
        "since size",
    ),
    # By timer: the route of a job that waits on its way.
    "routes": np.dtype(np.int64),
    # By queue. `ripe` jobs have lingered long enough. The last two link the queues that have to be
    # looked at again, and are NONE at the others. `unserved` is the work of the jobs in line, and
    # `dues` the sum of the times at which those in service are due, here or on a clock.
    "waiting": _record("fresh ripe blocked next_released next_gathered", "unserved dues"),
    # By queue and kind, the fastest first.
    "servers": _record("idle broken", "pace"),
    "pools": _record("room taken entrance drops"),
    # By pool and class.
    "entrances": _record("jobs"),
    # By place and class: the pools that it takes to be sent there, and the first queue behind it.
    "gates": _record("first_needed needed first_queue kept_pools"),
    "waits": np.dtype(np.float64),
}
# Set in the process that builds the full engine.
FULL_VARIABLE = "QSWEEP_BUILDS_FULL_ENGINE"
# The engine for models without the keys of `tables.FULL_KEYS` has these fields as constants.
BASIC = {
    "state": {"route_done": 0},
    "classes": {"gap_shape": NONE, "batch": 1},
    "choosers": {"is_stale": 0, "sees_work": 0},
    "stations": {"most_batch": 0},
    "queues": {"kept": 0, "aside": 0},
    "held": {"aside": 0},
}
# Most models have one class and plain queues. The engine is built a second time for those, with
# these fields as constants.
PLAIN = {
    "state": {"classes": 1, "arguments": 0},
    "timers": {"job_class": 0},
    "classes": {"chain": 0, "arrival_formula": NONE},
    "chains": {"is_throttled": 0},
    "stations": {"order": IN_ORDER, "levels": 1, "clocks": 0, "rejects": 0, "is_coupled": 0},
    "visits": {"level": 0},
    "queues": {"down": 0},
    "moves": {"job_class": 0},
    "choosers": {"completes": 0},
    "passages": {"stages": 1, "start_class": ANY, "end_class": ANY},
}
# The totals of the stretch of time that is being simulated.
TOTALS = {
    "visit_totals": _record(
        real="jobs busy departed admitted rejected repeated draws work squares", is_padded=False
    ),
    "class_totals": _record(real="jobs completed lost gaps good", is_padded=False),
    "station_totals": _record(real="down failures"),
    "length_totals": np.dtype(np.float64),
    "pair_totals": np.dtype(np.float64),
    # For each passage: the sums of powers from 0 on, of transforms, by time, and by bin.
    "passage_totals": np.dtype(np.float64),
    # By station and class. A wait is counted when it ends.
    "wait_totals": _record(real="ended waited delayed abandoned dropped", is_padded=False),
    # Of the waits that end in service: by the first of `waits` that they keep, and by bin.
    "start_totals": np.dtype(np.float64),
    # By pool and class. What is `taken` is counted with the first class.
    "pool_totals": _record(real="taken jobs entered delayed waited", is_padded=False),
}
