"""The true suboptimality of the three methods of scripts/joint_estimation.py at equal gradients."""

import statistics
import sys
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1]))

from joint_estimation import Trial, estimate_first, jointly, solve_again

BUDGET, SEEDS = 1000, 3


def median_error(method, condition, **options):
    trials = [Trial(condition, seed) for seed in range(SEEDS)]
    for trial in trials:
        method(trial, BUDGET, **options)
    return statistics.median(trial.errors[max(trial.errors)] for trial in trials)


def main() -> None:
    print("| Condition | Joint | Estimate first: 10% | 50% | 90% | Re-solve |\n" + "|---" * 6 + "|")
    for condition in (3.0, 30.0, 300.0):
        errors = [median_error(jointly, condition)]
        errors += [median_error(estimate_first, condition, share=s) for s in (0.1, 0.5, 0.9)]
        errors.append(median_error(solve_again, condition))
        print(f"| {condition:g} | " + " | ".join(f"{error:.1e}" for error in errors) + " |")


if __name__ == "__main__":
    main()
