"""A thousand seeded scenarios that mix the bench's faults, on balanced and three-phase feeders.

python -m benchmarks.bad_days [FIRST_SEED END_SEED]
"""

import sys
import tempfile
from pathlib import Path

from rigs.bad_days import FEEDERS, SEEDS, complaints

if __name__ == "__main__":
    seeds, failed = range(*map(int, sys.argv[1:])) if sys.argv[1:] else SEEDS, 0
    with tempfile.TemporaryDirectory() as folder:
        for seed in seeds:
            if found := complaints(seed, Path(folder)):
                failed += 1
                print(seed, FEEDERS[seed % len(FEEDERS)], "; ".join(found[:3]), flush=True)
    print(f"{len(seeds) - failed} of {len(seeds)} held.")
    sys.exit(failed > 0)
