"""What a transition counts as. A tally is a name, a place and a class."""

Tally = tuple[str, int, int]

# At a station.
DEPARTED, ADMITTED, REJECTED, REPEATED = "departed", "admitted", "rejected", "repeated"
ABANDONED, DROPPED, JOINED, DELAYED = "abandoned", "dropped", "joined", "delayed"
# Its rate is that of busy servers, where no state alone says how many a class has.
WORKING = "working"
# At a pool.
LET_IN, HELD_UP = "let in", "held up"
# Of a whole class, with place 0.
COMPLETED, LOST, FINISHED = "completed", "lost", "finished"
# With class 0: a passage, by where the job lands, and the moves that a truncation stops.
STARTED, CUT, OUT_OF_BOUNDS = "started", "cut", "out of bounds"
