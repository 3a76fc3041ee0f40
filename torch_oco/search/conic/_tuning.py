"""The constants behind the choice of a solver and its settings. None bears on what is proved."""

from typing import NamedTuple

# Scaling.

#: An entry this small beside both its row and its column is taken for a rounding error.
NEGLIGIBLE = 1e-11
#: The fit ends when no exponent moves by this much, since they are rounded anyway.
SETTLED = 0.1
MOST_SWEEPS = 20
#: In scaled units, a limit this far out says nothing of a solution's size. It would cost Clarabel
#: as many digits.
FAR = 1e5

#: Repeated norms are stated once if that saves this share of the rows.
LEAST_SAVING = 0.1

# The dense method.

#: It aims at the first relative error, and gives way to a library above the second.
DENSE_GOAL, DENSE_SOLVED = 1e-10, 1e-8
#: A method of our own must be this many times faster than the better library to be used.
LEAD = 3
# Seconds for a whole solve, fitted to the benchmark `conic.boundary`. Only their ratios matter.
#: The better library's, for each multiplication that a factorisation of the dense block needs.
LIBRARY_SECONDS = 2e-8
#: With cones it takes this many times longer: only Clarabel serves, often with several attempts.
CONE_FACTOR = 2.5
#: The dense method's: to begin with, and for each size of cone, which has a barrier of its own.
OVERHEAD_SECONDS, BARRIER_SECONDS = 0.08, 0.03
#: The dense method's, for each multiplication in a dense product, and outside one.
DENSE_SECONDS, SPARSE_SECONDS = 1e-9, 7e-7

# L-BFGS-B.

#: It is tried on more coefficients than this. On fewer, a conic solver takes no time either.
DESCENT_ABOVE = 10_000
#: It gets a step for each so many coefficients, between the two limits. A failure then costs a
#: fraction of the conic solve that follows.
COEFFICIENTS_A_STEP, FEWEST_STEPS, MOST_STEPS = 200, 400, 3000
#: A matrix with this share of nonzeros is multiplied quicker as a dense one.
FULL = 0.25

# HiGHS.

#: Up to this many nonzeros, the simplex method is the quicker of its two (`conic.libraries`).
SIMPLEX_UP_TO = 100_000
#: Clarabel is quicker still on a tall, thin program, such as a regression on a few features: one
#: with this many rows, and half of its entries in so many columns. HiGHS's time is then quadratic.
TALL, THIN = 2000, 100
#: The most pivots for each row and column. A solve takes about one. With nearly dependent columns,
#: as in a kernel matrix, it may never end.
PIVOTS = 5
HIGHS_OPTIONS = {
    "output_flag": False,
    # Its simplex and interior-point methods are serial, so workers would only idle.
    "threads": 1,
    "ipm_iteration_limit": 200,
    # The tightest that it accepts.
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-10,
    "small_matrix_value": 1e-12,
}

# The crossover by cutting planes.

#: It follows an answer of Clarabel's with a relative error above this, if the gap stays open.
CROSSOVER_ABOVE = 5e-10
#: It follows at once where equalities outnumber this share of the variables.
TIED = 0.1
#: It is not tried with more cone rows than this for each variable, where the cones rule.
CUTS_PER_VARIABLE = 2.5
#: It ends when no cone is broken by more than this, which is just above HiGHS's own tolerance.
CUT_TOLERANCE = 3e-10
#: It gives up when so many rounds have not gained a digit. The cones' curvature then matters.
CUT_PATIENCE = 3

# Clarabel.

CLARABEL_SETTINGS = {
    "verbose": False,
    # With more it starts a pool for the whole process. A forked child inherits the pool without
    # its threads, and waits on it for ever.
    "max_threads": 1,
    # Its presolve only drops far limits, which is done before.
    "presolve_enable": False,
    # Tighter than it often reaches. It then ends when it gains nothing more.
    "tol_gap_abs": 1e-11,
    "tol_gap_rel": 1e-11,
    "tol_feas": 1e-11,
    # Refining each solve for as long as that helps is worth a digit in the answer.
    "iterative_refinement_reltol": 1e-15,
    "iterative_refinement_abstol": 1e-15,
    "iterative_refinement_stop_ratio": 1.5,
    "iterative_refinement_max_iter": 20,
}


class Attempt(NamedTuple):
    regularisation: float
    equilibrate: bool
    #: The share of the way to the edge: with symmetric cones alone, and with others.
    steps: tuple[float, float]
    #: No further attempt is made once the relative error is below this.
    enough: float


#: No one setting suits all. The first is the best on most robust Netlib programs and on
#: exponential cones. Programs with large solutions need less regularisation, and power cones stall
#: unless the steps are short.
CLARABEL_ATTEMPTS = (
    Attempt(1e-8, False, (0.95, 0.95), 3e-9),
    Attempt(1e-10, True, (0.95, 0.7), 3e-8),
    Attempt(1e-8, False, (0.85, 0.7), 1e-7),
    Attempt(1e-12, True, (0.99, 0.5), 0.0),
)
#: After an answer with an error below the first, the cost is scaled so that the multipliers are at
#: most the second.
#: Regularisation breaks each row in proportion to its multiplier.
ROUGH, LARGEST_DUAL = 1e-3, 100.0
#: An answer with a larger relative error than this is a failure.
CLARABEL_SOLVED = 1e-6
