"""The units that a column's title may name, as in `x_mm`, `x [cm]`, `east (ft)` or `TimeUS`."""

import math
import re
from collections.abc import Mapping

Units = Mapping[str, float]  # patterns of `words`, and what one of each is in SI

_METRE = "met(?:er|re)s?"
LENGTHS: Units = {
    f"m|{_METRE}": 1.0,
    f"mm|milli{_METRE}": 1e-3,
    f"cm|centi{_METRE}": 1e-2,
    f"dm|deci{_METRE}": 0.1,
    f"km|kilo{_METRE}": 1e3,
    f"um|micro{_METRE}|microns?": 1e-6,
    "(?:us|us_survey|survey)_?(?:ft|feet|foot)|ft_?us": 1200 / 3937,
    "ft|feet|foot": 0.3048,
    "in|inch|inches": 0.0254,
    "yds?|yards?": 0.9144,
}
_PER_SECOND = "(?:_?(?:per_)?s(?:ec)?(?:_?1)?|ps)"
RATES: Units = {f"rad{_PER_SECOND}?": 1.0, f"deg(?:rees)?{_PER_SECOND}?|dps": math.pi / 180}
ACCELERATIONS: Units = {"m_?p?s(?:ec)?_?[2s]": 1.0, "g": 9.80665, "mg": 9.80665e-3}
NANOSECONDS: Units = {
    "s|secs?|seconds?": 1e9,
    "ms|msecs?|millis|millisec(?:ond)?s?": 1e6,
    "us|usecs?|micros|microsec(?:ond)?s?": 1e3,
    "ns|nsecs?|nanos|nanosec(?:ond)?s?": 1.0,
    "min|minutes": 60e9,
}
ANY_UNIT = "|".join([*LENGTHS, *RATES, *ACCELERATIONS, *NANOSECONDS, "px|pixels?"])
BRACKETED = re.compile(r"[(\[{]([^()\[\]{}]*)[)\]}]\s*$")
_BRACKETS = re.compile(r"[(\[{]([^()\[\]{}]*)[)\]}]")
_FEET_AND_INCHES = {"'": "ft", '"': "in"}
_UNMISTAKABLE = "mm", "cm", "km", "ft", "feet", "inch", "inches"
_SIGNS = str.maketrans({"µ": "u", "μ": "u", "°": "deg", "²": "2", "″": " in", "′": " ft"})


def words(title: str) -> str:
    """In lower case, and joined by underscores whatever stood between them."""
    return re.sub(r"[\W_]+", "_", title.lower().translate(_SIGNS)).strip("_")


def unit_in(title: str, units: Units) -> float | None:
    """That in its brackets, or at its end, or else one of its words that can be nothing else."""
    brackets = [words(_FEET_AND_INCHES.get(text, text)) for text in _BRACKETS.findall(title)]
    for name in *brackets, words(title):
        for pattern, size in units.items():
            if re.search(rf"(?:^|_|[xyz]|time|stamp)(?:{pattern})$", name):
                return size
    plain = [word for word in words(title).split("_") if word in _UNMISTAKABLE]
    return next(
        (size for p, size in units.items() for word in plain if re.fullmatch(p, word)), None
    )


def noted_lengths(text: str) -> set[float]:
    """The units of a remark such as `units: mm`, `all in feet` or `Position (cm)`."""
    text = re.sub(r"(?i)(accura|precis|sigma|std|error|noise|toleran|resolu)[^,;\n]*", "", text)
    return {
        size
        for pattern, size in LENGTHS.items()
        if re.search(
            rf"(?i)(?:\bunits?\W+|\bin +(?!in\b)|[(\[])(?:{pattern})(?![\w/^]| +s\b| +(?<=in )\w)",
            text,
        )
    }
