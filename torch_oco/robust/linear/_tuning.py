"""The constants of the working-set finish. They decide what is tried, never what is proved."""

#: A pass takes in this share more variables and rows than are in use. A second pass costs more
#: than the spares do.
SPARE = 0.3
#: The players' variable rests on the bound that its price favours if it is within this share of
#: its range from there. Their means approach a bound slowly, and few of those ever leave it.
NEARLY_RESTING = 0.03
#: A working set that has not settled in so many passes is left to the players.
PASSES = 4
#: After a solve, what is within this share of a bound, or of 0, counts as there.
RESTING = 1e-6
#: The finish keeps to this many numbers, 160 MB.
MOST_ENTRIES = 2e7
#: A batch of evaluations may make tensors of this many entries, 16 MB.
BATCH_ENTRIES = 1 << 21

# Costs, in multiplications of a dense product.

#: The steps of a solve, with its set-up counted as some more.
STEPS = 30
#: For each row, the factor on the cube of its scenario's size: small factorisations are slow.
PER_CUBE = 100
#: A round of the players: Python's share, and that of each coefficient, which is read from memory.
ROUND_OVERHEAD, PER_COEFFICIENT = 1e8, 150
#: The players seldom end within a few checks, so a finish begins at this share of its cost.
EARLIEST = 0.25
