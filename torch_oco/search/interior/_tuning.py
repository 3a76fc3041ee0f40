"""The constants of the interior-point methods. They decide how fast a point is found."""

# Steps.

#: A step goes this share of the way to the cones' edge. Any closer, and the next steps are short.
TO_THE_EDGE = 0.99
#: Products within this factor of their goal count as central (Gondzio's value).
CENTRAL_BAND = 10.0
#: A centrality corrector aims at steps that are this much longer.
CORRECTOR_AIM = 0.2
#: A corrector is kept if it gains this much step length, which about pays for its solve.
CORRECTOR_GAIN = 0.02
#: Beyond this many correctors a step, the solves cost more than the factorisations saved.
MOST_CORRECTORS = 2
#: Robust rows start with every multiplier times its slack at this, in rows of size 1.
FIRST_PRODUCT = 0.05
#: In a scaled program, a row with more room than this at 0 has no say in the starting point.
FAR = 1e3
#: A like program starts from an iterate with this error. A later one is too near the edge to move.
WARM = 1e-4

# Ending.

#: Solvable programs take 10 to 40 steps.
MOST_STEPS = 80
#: A run ends when its error has not fallen by a tenth in so many steps. The first steps, which
#: are short until the iterates have found their scale, get three times as many.
PATIENCE = 5
#: An error this many times the least so far is the mark of an infeasible or unbounded program.
DIVERGED = 1e6
#: In a scaled program, the gap is taken relative to the cost, or to this if the cost is smaller.
NEGLIGIBLE_COST = 1e-2

# Linear algebra.

#: The shares by which a diagonal is raised, in turn, until Cholesky's method succeeds.
DAMPINGS = (1e-15, 1e-12, 1e-9)
#: A solve is refined until its residual is this share of the iterate's error, or stops halving.
FORCING = 1e-2
MOST_REFINEMENTS = 6

# Structure.

#: A variable in more rows than this is not worth eliminating.
MOST_NEIGHBOURS = 64
#: The most unknowns that are eliminated together. A block costs the cube of its size.
LARGEST_BLOCK = 96
#: A row is stored dense from this share of the dense columns on. The dense product is some 300
#: times faster for each multiplication, and their number goes with the square of the share.
DENSE_SHARE = 1 / 16
