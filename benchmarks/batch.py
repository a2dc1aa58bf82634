"""`gptr batch` on eight simulated halls: one worker on one core, one on all, and two."""

import os
from pathlib import Path

from measure import gptr, scratch


def main():
    gptr("warmup")
    with scratch() as folder:
        bags, cores, seconds = (
            [Path(folder, f"hall{seed}") for seed in range(8)],
            os.sched_getaffinity(0),
            [],
        )
        for seed, bag in enumerate(bags):
            gptr("simulate", "hall", "--seed", seed, "--out", bag)
        for workers, allowed in (1, {min(cores)}), (1, cores), (2, cores):
            os.sched_setaffinity(0, allowed)
            out = Path(folder, f"out{len(seconds)}")
            seconds.append(
                gptr("batch", *bags, "--out", out, "--workers", workers, "--no-report")[0]
            )
            print(
                f"{workers} on {len(allowed)} cores: {seconds[-1]:.1f} s, {seconds[0] / seconds[-1]:.2f}×",
                flush=True,
            )


if __name__ == "__main__":
    main()
