"""When the scans came: their rate, and how they group into views of the whole scene."""

import statistics
from collections import deque

import numpy as np

_VIEW = 0.085  # seconds; a faster LiDAR's scans are taken together until they last about one turn of most
_LONGEST_STEP = 1.1  # seconds between two views, across which a start cannot tell the motion
_DROPOUT = 0.25  # seconds without a scan, at the least
VIEWS_TO_START = 3  # two give a motion, and the third puts it to the test


class ScanTimes:
    def __init__(self) -> None:
        self._spans: deque[tuple[float, float]] = deque(maxlen=500)
        self._steps: deque[float] = deque(maxlen=9)
        self.newest = -np.inf
        self.period = 0.1
        """The median of the last steps, so that a few lost scans do not change it."""

    def add(self, begin: float, end: float) -> None:
        if self._spans and 0 < end - self.newest < _LONGEST_STEP:
            self._steps.append(end - self.newest)
        self.period = statistics.median_low(self._steps) if self._steps else max(end - begin, 0.1)
        self._spans.append((begin, end))
        self.newest = max(end, self.newest)

    @property
    def longest_pause(self) -> float:
        """Seconds without a scan that are no dropout yet. A slow LiDAR must have missed two."""
        return max(_DROPOUT, 2.5 * self.period)

    def views(self, since: float, until: float = np.inf) -> list[tuple[float, float]]:
        """The first unbroken run of them that is long enough to start from or, failing that, the last."""
        views: list[tuple[float, float]] = []
        for begin, end in sorted(
            span for span in self._spans if span[1] >= since - 1e-6 and span[0] < until
        ):
            if views and begin - views[-1][1] > _LONGEST_STEP:
                if len(views) >= VIEWS_TO_START:
                    break
                views = []
            if views and begin - views[-1][0] < _VIEW:
                views[-1] = views[-1][0], max(end, views[-1][1])
            else:
                views.append((max(begin, since), end))
        return views

    def enough_by(self, since: float) -> float:
        """The time by which the scans from `since` on suffice for a start. Infinite while they do not."""
        views = self.views(since)
        return views[VIEWS_TO_START - 1][1] if len(views) >= VIEWS_TO_START else np.inf

    @property
    def first(self) -> float:
        return self._spans[0][0] if self._spans else np.inf
