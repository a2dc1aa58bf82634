"""One HTML file that opens offline. Every name that it shows is escaped."""

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import LogFormatter

from gptr_ros.disk import replacing

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1f2933; max-width: 1100px; margin: 2em auto; padding: 0 1em }
h1 { overflow-wrap: anywhere } h2 { margin-top: 1.6em; border-bottom: 1px solid #d9dee3 }
.verdict { color: white; font-size: 1.2em; padding: 0.6em 1em; border-radius: 6px }
.spans { position: relative; height: 1.2em; overflow: hidden }
.spans div { position: absolute; height: 100%; min-width: 2px }
canvas { max-width: 100%; border: 1px solid #d9dee3; cursor: grab; touch-action: none }
img { max-width: 100% } table { border-collapse: collapse; margin: 0.8em 0 }
th, td { text-align: left; vertical-align: top; padding: 0.2em 1.4em 0.2em 0; border-bottom: 1px solid #eef1f4 }
"""


def numbers(values: Iterable[float]) -> str:
    return ", ".join(f"{value:.5g}" for value in values)


class _PlainLogFormatter(LogFormatter):
    """Matplotlib's own labels for a logarithmic axis are formulas, which are switched off."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:g}" if super().__call__(x, pos) else ""


def _label_log_axes(figure: Figure) -> None:
    for ax in figure.axes:
        for axis, scale in (ax.xaxis, ax.get_xscale()), (ax.yaxis, ax.get_yscale()):
            if scale == "log":
                axis.set_major_formatter(_PlainLogFormatter())
                axis.set_minor_formatter(_PlainLogFormatter())


class Page:
    def __init__(self, title: str) -> None:
        self._parts = [
            f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{escape(title)}</title>',
            f"<style>{_STYLE}</style><h1>{escape(title)}</h1>",
        ]

    def heading(self, text: str) -> None:
        self._parts.append(f"<h2>{escape(text)}</h2>")

    def text(self, text: str) -> None:
        self._parts.append(f"<p>{escape(text)}</p>")

    def markup(self, html: str) -> None:
        """The caller escapes the names in it."""
        self._parts.append(html)

    def table(self, rows: Iterable[Sequence[object]], header: Sequence[str] = ()) -> None:
        lines = ["".join(f"<th>{escape(name)}</th>" for name in header)] if header else []
        lines += ["".join(f"<td>{escape(str(cell))}</td>" for cell in row) for row in rows]
        self._parts.append("<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>")

    def figure(self, title: str, figure: Figure) -> None:
        _label_log_axes(figure)
        for text in figure.findobj(Text):
            text.set_parse_math(False)  # a $ in a topic's name is no formula
        png = io.BytesIO()
        figure.savefig(png, format="png", dpi=110)
        self.heading(title)
        self._parts.append(
            f'<img alt="{escape(title)}" src="data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}">'
        )

    def write(self, path: Path) -> None:
        with replacing(path) as file:
            file.write("\n".join([*self._parts, "</html>\n"]).encode(errors="replace"))
