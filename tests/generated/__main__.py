"""Run generated cases: `python -m tests.generated FIRST LAST`. It exits 1 if it finds a fault."""

import argparse
import sys
import time
import traceback
from collections import Counter

from tests.generated.cases import VERDICTS, Outcome, outcomes

parser = argparse.ArgumentParser(prog="python -m tests.generated", description=__doc__)
parser.add_argument("first", type=int, help="the first seed")
parser.add_argument("last", type=int, nargs="?", help="the seed to stop before")
parser.add_argument("--focus", nargs="+", default=(), help="atoms, sets or features to prefer")
parser.add_argument("--brief", action="store_true", help="print no program with a fault")
arguments = parser.parse_args()

seeds = range(arguments.first, arguments.last or arguments.first + 1)
counts = Counter()
for seed in seeds:
    began = time.process_time()
    try:
        found = outcomes(seed, arguments.focus)
    except Exception:
        found = [Outcome("the checks", "fault", "crash", source=traceback.format_exc())]
    for outcome in found:
        counts[outcome.call, outcome.verdict] += 1
        if outcome.verdict == "fault":
            print(f"# Seed {seed}, {outcome.call}: {outcome.kind}. {outcome.detail}", flush=True)
            if not arguments.brief:
                print(outcome.source, end="\n\n", flush=True)
    if (spent := time.process_time() - began) > 5:
        print(f"# Seed {seed} took {spent:.0f} s.", flush=True)

print(f"# {len(seeds)} problems, {counts.total()} calls, {time.process_time():.0f} s")
print(f"# {'':28}" + "".join(f"{verdict:>10}" for verdict in VERDICTS))
for call in sorted({call for call, _ in counts}):
    print(f"# {call:28}" + "".join(f"{counts[call, verdict]:10}" for verdict in VERDICTS))
sys.exit(any(verdict == "fault" for _, verdict in counts))
