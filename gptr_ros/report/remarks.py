"""What the log says at the end of a run."""

import logging
from typing import Any

log = logging.getLogger(__name__)

_MOST_SPANS = 5  # the longest; the summary has them all


def say(summary: dict[str, Any]) -> None:
    span, timing = summary["trajectory"], summary["timing"]
    log.info(
        "Estimated %.1f m over %.1f s in %.1f s: %.1f× real time.",
        *(span["length_m"], span["duration_s"], timing["wall_s"], timing["real_time_factor"]),
    )
    if closures := summary["loop_closures"]:
        largest = max(closure["correction_m"] for closure in closures)
        log.info("Closed loops at %d places, by up to %.2f m.", len(closures), largest)
    spans = summary["health"]["spans"]
    log.info("Health: %s.", summary["health"]["verdict"])
    for part in sorted(spans, key=lambda part: part["start_s"] - part["end_s"])[:_MOST_SPANS]:
        log.info("  %(verdict)s from %(start_s).1f to %(end_s).1f s: %(cause)s.", part)
    for name, sensor in summary["sensors"].items():
        counts = sensor["counts"]
        if (lost := counts.get("late", 0) + counts.get("misdated", 0)) > 0.05 * counts.get(
            "received", lost
        ):
            log.warning(
                "%d of the %d measurements of %s were out of order, and not used. See `gptr inspect`.",
                lost,
                counts["received"],
                name,
            )
        if sensor["found"].get("mount_from") == "not found":
            log.warning(
                "%s was not used: its mount was not found. Give it in lidars.%s.mount.", name, name
            )
        elif hidden := summary.get("mounts", {}).get(name, {}).get("unobservable"):
            log.warning(
                "The motion has not shown the mount of %s in full: its %s.",
                name,
                " and its ".join(hidden),
            )
    for name, error in summary.get("error", {}).items():
        aligned, unaligned = error["position_rmse_aligned_m"], error["position_rmse_unaligned_m"]
        log.info(
            "Position RMSE, %s: %.4f m after alignment, %.4f m without.", name, aligned, unaligned
        )
