"""What a report opens with: the verdict, and when and why the estimate was not ok."""

from html import escape

from gptr_ros.estimation.health import Health
from gptr_ros.report.page import Page

_COLOURS = {"ok": "#1f7a47", "degraded": "#b26a00", "failed": "#b3283c"}
_MEANINGS = {
    "ok": "No check found a fault.",
    "degraded": "The estimate is less sure in the spans below.",
    "failed": "Do not rely on the estimate in the failed spans below.",
}


def add_health(page: Page, health: Health, duration_s: float) -> None:
    verdict, percent = health["verdict"], 100 / max(duration_s, 1e-9)
    bars = "".join(
        f'<div title="{escape(span["cause"])}" style="background: {_COLOURS[span["verdict"]]}; '
        f'left: {span["start_s"] * percent:.2f}%; width: {(span["end_s"] - span["start_s"]) * percent:.2f}%"></div>'
        for span in health["spans"]
    )
    page.markup(
        f'<p class="verdict" style="background: {_COLOURS[verdict]}">'
        f"<b>Health: {verdict}.</b> {_MEANINGS[verdict]}</p>"
    )
    if health["spans"]:
        page.markup(
            f'<div class="spans" style="background: {_COLOURS["ok"]}55">{bars}</div>'
            f'<small>0 s<span style="float: right">{duration_s:.1f} s</span></small>'
        )
        rows = [
            (f"{span['start_s']:.1f} to {span['end_s']:.1f}", span["verdict"], span["cause"])
            for span in health["spans"]
        ]
        page.table(rows, ("seconds", "health", "cause"))
