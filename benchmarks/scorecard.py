"""Every real recording and field condition, whole and spoiled: its error, its verdict, and whether its σ holds.

    python benchmarks/scorecard.py [WORD...]     the rows whose names contain any of these words

Inputs that it makes are kept in out/scorecard. The exit status is 1 if a row misses its target, calls a
span ok that is over 1 m and 3σ off, calls a good run failed, or crashes.
"""

import fcntl
import math
import os
import sys
import time
import traceback
from concurrent.futures import ProcessPoolExecutor

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from scorecard_cases import CASES, KEPT, Score, score


def line(name: str, found: Score, seconds: float) -> str:
    case = CASES[name]
    target = "" if case.target is None else f"{case.target:g}"
    if case.beats_fixes and math.isfinite(found.fixes_rmse):
        target = f"{found.fixes_rmse:.3f}"
    return (
        f"| {name} | {found.rmse:.3f} | {found.online_rmse:.3f} | {target} | "
        f"{found.verdict} | {found.beyond_3_sigma:.0%} | "
        f"{found.sigma:.3f} | {seconds:.0f} | {'; '.join(found.faults(case))} |"
    )


def timed(name: str) -> tuple[Score, float]:
    KEPT.mkdir(parents=True, exist_ok=True)
    with (KEPT / "lock").open("w") as lock:  # two rows may need the same input made
        fcntl.flock(lock, fcntl.LOCK_EX)
        CASES[name].inputs()
    began = time.perf_counter()
    return score(name), time.perf_counter() - began


def timed_or_crashed(name: str) -> tuple[Score, float]:
    """A crash is one row's miss, and its traceback goes to the standard error."""
    began = time.perf_counter()
    try:
        return timed(name)
    except Exception as error:
        traceback.print_exc()
        cause = f"{type(error).__name__}: {error}".splitlines()[0]
        return Score(math.inf, "crashed", crash=cause), time.perf_counter() - began


def main() -> int:
    names = [name for name in CASES if any(word in name for word in sys.argv[1:] or [""])]
    print(
        "| Recording | RMSE (m) | Online (m) | Target | Verdict | "
        "Beyond 3σ | Median σ (m) | Seconds | Misses |"
    )
    print("|---|---|---|---|---|---|---|---|---|")
    missed = 0
    with ProcessPoolExecutor(2) as pool:
        for name, (found, seconds) in zip(names, pool.map(timed_or_crashed, names), strict=True):
            missed += bool(found.faults(CASES[name]))
            print(line(name, found, seconds), flush=True)
    print(f"\n{missed} of {len(names)} rows miss.")
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main())
