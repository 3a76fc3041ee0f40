"""The searches' constants. They decide how fast a point is found, and never what is proved."""

# The engine: restarted mirror prox.

#: Rounds between checks. A check costs about three rounds.
CHECK_EVERY = 10
#: After each so many rounds the checks thin out, by at most the second number. That delays the end
#: of a long run by a few percent.
THINNING, SPARSEST = 200, 4
#: The step grows by this factor each round, slowly enough that few rounds are refused.
GROWTH = 1.03
#: A refused step is cut by this factor, since it was probably only just too long. Then it halves.
BACKOFF = 0.8
#: So many halvings reach the bottom of float64, so the function must be to blame.
HALVINGS = 200
#: Restart when the score has fallen to this share of the last restart's, or when the epoch is the
#: second share of all rounds. PDLP's restarts use like figures.
ENOUGH_DECAY, LONGEST_EPOCH = 0.3, 0.36
#: Restart from an extrapolation that scores below this share of the other candidates.
GOOD_EXTRAPOLATION = 0.9
#: A restart changes a block's step by at most this factor, so that the balance cannot oscillate.
LARGEST_REBALANCE = 1.5
#: Rounds kept for Anderson's extrapolation, and for a mixture of gradients at kinks. Either costs
#: the square of its number.
EXTRAPOLATION_MEMORY, BUNDLE = 64, 256
#: A kink is looked for whenever the step has fallen to the first share, and assumed at the second.
SUSPECT, COLLAPSED = 1e-2, 1e-10
#: At kinks every round errs, so one is refused only if it errs by this many times the score.
WILD = 20.0
#: Drift alone would halve the score as an epoch doubles. Above this share, the points scatter.
SCATTERING = 0.6

# Stalls.

#: A run has stalled if nothing has fallen to this share while its rounds grew by the second
#: factor. Even a rate of 1/√T gives 0.5.
STALL_SHARE, STALL_SPAN = 0.8, 4
#: Before so many rounds, the steps may still be finding their size.
STALL_AFTER = 4000

# Trust boxes.

#: The players get so many rounds on an unbounded set, in which most smooth problems are solved.
BOXES_AFTER = 300
#: A side starts at this multiple of its entry, and changes by this factor.
BOX_GROWTH = 10.0
#: A point presses on a side when it is within this share of the half-width.
BOX_PRESSED = 0.1

# The level method.

#: Its steps cost the cube of the dimension, so it serves problems of at most this size.
MOST_VARIABLES = 400
#: At kinks it gets this multiple of the engine's effort. Without kinks it gets the inverse, once
#: the engine has played the second number of rounds.
LEVEL_SHARE, LEVEL_PATIENCE = 3.0, 300
#: A saddle's target gap is cut by this factor whenever the cuts prove it.
LOWERING = 4.0
#: The unit of a saddle's value, as a multiple of its change across the sets: it moves freely.
VALUE_UNIT = 10.0
#: A minimum's target lies this share of the gap below the best value, which bisects.
TARGET_DEPTH = 0.5
#: A point farther than this, in units of the sets' extents, cannot be in the sets.
TOO_FAR = 2.0
#: A step adds cuts for the sets at most this often before it settles for a projection.
FENCINGS = 3

# The conic finish.

#: A finish aims at this share of the gap that is asked for, and each of its margins may cost that.
FINISH_SHARE = 0.1
#: Up to this many coefficients, a library is quicker than the players.
SMALL_PROBLEM = 100_000
#: Data with at most this share of nonzeros are sparse, and go to a library at any size.
SPARSE_SHARE = 0.05
#: A large dense problem gets one round for each so many coefficients before a finish, which is
#: about a twentieth of what the finish would cost.
COEFFICIENTS_A_ROUND = 2000
#: Rows are tightened, and costs nudged, by at most these shares of their terms. Both are far above
#: the libraries' tolerances, and below any digit that a user reads.
MOST_TIGHTENING, MOST_NUDGE = 1e-8, 1e-7
#: A nudge may cost this many times its share, as mixing with the first answer wins most of it back.
NUDGE_EXCESS = 10.0
#: A second solve only serves the proof, so it gets so many times the first's time, plus seconds.
RETRY_PATIENCE = (2.0, 0.25)
#: An unbounded program is followed through boxes of these many times the size of a feasible point.
RAY_BOXES = (1e3, 1e6, 1e9)
