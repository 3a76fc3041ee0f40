"""The methods of scripts/joint_estimation.py, at equal numbers of gradients."""

import statistics
import sys
from argparse import Namespace
from pathlib import Path

from measure import heading, row

sys.path.append(str(Path(__file__).resolve().parents[1]))

from joint_estimation import Trial, estimate_first, jointly, solve_again, spending

BUDGET, SEEDS = 1000, 3


def median_error(method, condition, **options):
    trials = [Trial(condition, seed) for seed in range(SEEDS)]
    for trial in trials:
        method(trial, BUDGET, **options)
    return statistics.median(trial.errors[max(trial.errors)] for trial in trials)


def methods(options: Namespace) -> None:
    """The true suboptimality after 1,000 gradients in all, as the median of three seeds."""
    heading("Condition", "`run`", "`spend`", "Estimate first: 10%", "50%", "90%", "Re-solve")
    for condition in (3.0, 30.0, 300.0):
        errors = [median_error(method, condition) for method in (jointly, spending)]
        errors += [median_error(estimate_first, condition, share=s) for s in (0.1, 0.5, 0.9)]
        errors.append(median_error(solve_again, condition))
        row(f"{condition:g}", *(f"{error:.1e}" for error in errors))
