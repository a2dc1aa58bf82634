"""`gptr inspect`: what a recording holds, what is wrong with it, and what `gptr run` would make of it."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from gptr_ros.cli.terminal import printable
from gptr_ros.estimation.settings import Settings
from gptr_ros.pipeline.checks.inspection import inspect_recording


def inspect(
    inputs: Sequence[Path], settings: Settings, ignored: Sequence[str], as_json: bool
) -> None:
    report = inspect_recording(inputs, settings, ignored)
    print(json.dumps(report, indent=2) if as_json else "\n".join(map(printable, _lines(report))))


def _lines(report: dict[str, Any]) -> list[str]:
    lines = []
    for name, facts in report["topics"].items():
        timing = "{rate_hz:.4g} Hz for {duration_s:.1f} s, {gaps} gaps, longest step {longest_gap_s:.3f} s"
        parts = [
            f"{facts['messages']} messages",
            timing.format(**facts) if "rate_hz" in facts else "",
        ]
        parts += [
            f"{key.replace('_', ' ')} {facts[key]}"
            for key in ("frame", "point_times", "joint", "gyro_unit", "accel_unit")
            if facts.get(key)
        ]
        lines += [
            f"{name} ({facts['type'].replace('/msg/', '/')})",
            "    " + "; ".join(filter(None, parts)),
        ]
    lines.append("")
    for name, clock in list(report.get("clocks", {}).items())[1:]:
        lines.append(
            f"{name} starts {clock['starts_after_s']:+.3f} s after {report['uses'][0]}, by the stamps."
        )
    if check := report.get("gyro_against_lidar"):
        form = "offset {time_offset_s:+.3f} s, scale {scale:.3g}, "
        form += "turned {turn_from_mount_deg:.0f}°, {unexplained_share:.1%} unexplained"
        lines.append(f"Gyro against LiDAR: {form.format(**check)}.")
    elif "gyro_against_lidar" in report:
        lines.append("Gyro against LiDAR: too little turning was tracked to compare them.")
    if "refusal" in report:
        lines.append(f"`gptr run` would refuse this: {report['refusal']}")
    else:
        lines.append(f"`gptr run` would use {', '.join(report['uses'])}.")
    lines += [f"Left out {name}: {reason}." for name, reason in report["left_out"].items()]
    for warning in report["warnings"]:
        remedy = (
            f" `gptr run` corrects this, as {warning['settings']} would."
            if warning.get("mended_by_run")
            else ""
        )
        if warning["text"] not in report.get("refusal", ""):
            lines.append(f"Warning: {warning['text']}{remedy}")
    return lines
