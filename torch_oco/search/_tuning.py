"""The constants of a conic solve. They decide how fast a point is found, never what is proved."""

#: A finish aims at this share of the gap that is asked for, and each of its margins may cost that.
FINISH_SHARE = 0.1
#: Rows are tightened, and costs nudged, by at most these shares of their terms. Both are far above
#: the libraries' tolerances, and below any digit that a user reads.
MOST_TIGHTENING, MOST_NUDGE = 1e-8, 1e-7
#: A nudge may cost this many times its share, as mixing with the first answer wins most of it back.
NUDGE_EXCESS = 10.0
#: A second solve only serves the proof, so it gets so many times the first's time, plus seconds.
RETRY_PATIENCE = (2.0, 0.25)
#: An unbounded program is followed through boxes of these many times the size of a feasible point.
RAY_BOXES = (1e3, 1e6, 1e9)
