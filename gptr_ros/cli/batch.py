"""`gptr batch`: many recordings, or a grid of settings, on Dask."""

import csv
import hashlib
import io
import itertools
import json
import logging
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from operator import attrgetter
from pathlib import Path
from typing import Any

import gptr_ros
from gptr_ros.console import progress_bar
from gptr_ros.disk import replacing
from gptr_ros.errors import EstimationError, GptrError, InputError
from gptr_ros.estimation.settings import Settings
from gptr_ros.io.files.settings import load_settings, schema

log = logging.getLogger(__name__)

Row = dict[str, Any]
_SECTIONS = ["trajectory", "window", "rig", "lidar", "lidars", "actuator", "odometry", "imu", "uwb"]
_SECTIONS += ["gnss", "camera", "calibration", "node"]
_OLD_SECTIONS = [name for name in _SECTIONS if name != "gnss"]
_WRITTEN = re.compile(r"results\.csv|batch\.html|.+-[0-9a-f]{8}")
_RESULTS = "summary.json", "trajectory.npz", "trajectory.tum", "online.tum"
_MOST_CASES = 100_000
_FILE_KEYS = (
    ("rig", "calibration"),
    ("lidar", "map"),
    ("uwb", "anchors"),
    ("camera", "landmarks"),
    ("camera", "target"),
)


@dataclass(frozen=True)
class Case:
    inputs: tuple[Path, ...]
    varied: tuple[str, ...]
    settings: Settings
    ignored: tuple[str, ...]
    ground_truth: str | None
    report: bool
    out: Path | None = field(default=None, repr=False)
    """The batch's folder, which may lie among the inputs."""

    @property
    def name(self) -> str:
        """It changes with anything that could change the result, so a folder of that name is this case's."""
        named = (
            getattr(getattr(self.settings, section), key).split(",") for section, key in _FILE_KEYS
        )
        paths = [
            *self.inputs,
            *(Path(name) for name in (self.ground_truth, *itertools.chain(*named)) if name),
        ]
        files = sorted(
            file
            for path in paths
            for file in (path, *path.rglob("*"))
            if file.is_file() and (self._is_written(path) or not self._is_written(file))
        )
        stamps = [(file.stat().st_size, file.stat().st_mtime_ns) for file in files]
        label = re.sub(r"[^A-Za-z0-9_=-]+", "_", "_".join([self.inputs[0].stem, *self.varied]))
        return (
            f"{label[:100]}-{hashlib.sha256(_fingerprint(self, stamps).encode()).hexdigest()[:8]}"
        )

    def _is_written(self, path: Path) -> bool:
        """Whether a batch has put it there."""
        if not (self.out and self.out in path.parents):
            return False
        return bool(_WRITTEN.fullmatch(path.relative_to(self.out).parts[0]))


def _fingerprint(case: Case, stamps: list[tuple[int, int]]) -> str:
    """Laid out as release 0.1 had it, so that its folders keep their names. Newer settings count once changed."""
    settings = case.settings
    old = ", ".join(f"{name}={getattr(settings, name)!r}" for name in _OLD_SECTIONS)
    facts: list[Any] = [gptr_ros.__version__, case, stamps]
    for key, entry in sorted(schema(), key=lambda pair: _rank(pair[0])):
        is_newer = not entry.repr or key.partition(".")[0] not in _OLD_SECTIONS
        if is_newer and (value := attrgetter(key)(settings)) != entry.default:
            facts.append((key, value))
    tables = (
        kind.plural for kind in settings.kinds.values() if kind.plural not in ("", *_OLD_SECTIONS)
    )
    facts += [(name, table) for name in tables if (table := getattr(settings, name))]
    return repr(tuple(facts)).replace(repr(settings), f"Settings({old})")


def _rank(key: str) -> int:
    section = key.partition(".")[0]
    return _SECTIONS.index(section) if section in _SECTIONS else len(_SECTIONS)


def cases_of(
    recordings: Sequence[str],
    grid: Sequence[str],
    config: str | None,
    assignments: Sequence[str],
    truth: str | None,
    **options: Any,
) -> list[Case]:
    """Every setting is checked here, before any work begins."""
    axes = []
    for axis in grid:
        key, equals, values = axis.partition("=")
        if not equals:
            raise InputError(
                f"--grid needs KEY=A,B,…, such as trajectory.group=so3xr3,se3, not {axis!r}."
            )
        axes.append([f"{key}={value}" for value in values.split("|" if "|" in values else ",")])
    if (count := len(recordings) * math.prod(map(len, axes))) > _MOST_CASES:
        raise InputError(
            f"That makes {count} cases, and the most is {_MOST_CASES}. Thin the --grid."
        )
    cases = []
    for recording, varied in itertools.product(dict.fromkeys(recordings), itertools.product(*axes)):
        inputs = tuple(
            Path(name).resolve()
            for name in ([recording] if Path(recording).exists() else recording.split(","))
        )
        stem = str(inputs[0].with_name(inputs[0].stem))
        settings = load_settings(
            config, [text.replace("{}", stem) for text in (*assignments, *varied)]
        )
        for section, key in _FILE_KEYS:  # a worker has a working folder of its own
            names = getattr(getattr(settings, section), key).split(",")
            settings = settings.changed(section, **{key: ",".join(map(_absolute, names))})
        cases.append(
            Case(
                inputs,
                varied,
                settings,
                ground_truth=truth and _absolute(truth.replace("{}", stem)),
                **options,
            )
        )
    return cases


def batch(cases: Sequence[Case], out: Path, scheduler: str | None, workers: int | None) -> None:
    out.mkdir(parents=True, exist_ok=True)
    place = out.resolve()
    # The second time, a pattern such as bags/* names the results too.
    cases = [case for case in cases if case.inputs != (place,)] or cases
    named, rows = {replace(case, out=place).name: case for case in cases}, dict[str, Row]()
    for name in named:
        with suppress(AttributeError, OSError, KeyError, TypeError, ValueError):
            row = json.loads((out / name / "row.json").read_text())
            files = row.pop("files", _RESULTS)
            if row["status"] == "done" and all((out / name / file).exists() for file in files):
                rows[name] = row
    waiting = {name: case for name, case in named.items() if name not in rows}
    log.info("%d cases, of which %d are done already.", len(named), len(rows))
    try:
        with progress_bar("Running", len(named)) as show:
            for name, outcome in (
                _results(waiting, out.resolve(), scheduler, workers) if waiting else ()
            ):
                case = named[name]
                rows[name] = {
                    "case": name,
                    "recording": ",".join(map(str, case.inputs)),
                    "varied": " ".join(case.varied),
                } | outcome
                (out / name).mkdir(exist_ok=True)
                files = sorted(path.name for path in (out / name).iterdir() if path.is_file())
                with replacing(out / name / "row.json") as file:
                    file.write(json.dumps(rows[name] | {"files": files}).encode())
                log.info("%s: %s", name, outcome["status"])
                show(len(rows))
    finally:
        _write(out, [rows[name] for name in named if name in rows])
    log.info("Wrote %s and %s.", out / "results.csv", out / "batch.html")
    if failed := sum(row["status"] != "done" for row in rows.values()):
        raise EstimationError(
            f"{failed} of {len(rows)} cases failed; the table says why. The same command tries those again."
        )


def run_case(case: Case, out: Path) -> Row:
    """On a worker."""
    from gptr_ros.cli.run import Request, run

    try:
        result = run(
            Request(
                case.inputs, out, case.settings, case.ignored, (), case.ground_truth, case.report
            )
        )
    except (GptrError, OSError) as error:
        return {"status": f"failed: {error}"}
    summary = result.summary
    errors = summary.get("error", {}).get("final", {})
    return {
        "status": "done",
        "health": summary["health"]["verdict"],
        "duration_s": summary["trajectory"]["duration_s"],
        "length_m": summary["trajectory"]["length_m"],
        "rmse_aligned_m": errors.get("position_rmse_aligned_m"),
        "rmse_unaligned_m": errors.get("position_rmse_unaligned_m"),
        "wall_s": summary["timing"]["wall_s"],
        "mended": " ".join(correction["fault"] for correction in summary["mended"]),
    }


def _results(
    cases: dict[str, Case], out: Path, scheduler: str | None, workers: int | None
) -> Iterator[tuple[str, Row]]:
    """Dask hands a lost worker's case to another. One that takes several down with it has failed."""
    with _client(scheduler, workers, len(cases)) as client:
        from distributed import as_completed

        names = {
            client.submit(run_case, case, out / name, pure=False): name
            for name, case in cases.items()
        }
        for future in as_completed(list(names)):
            try:
                yield names[future], future.result()
            except Exception as error:
                yield names[future], {"status": f"failed: {type(error).__name__}: {error}"}


@contextmanager
def _client(scheduler: str | None, workers: int | None, count: int) -> Iterator[Any]:
    try:
        from dask.system import CPU_COUNT
        from distributed import Client, LocalCluster
    except ImportError as error:
        raise InputError('`gptr batch` takes Dask. Run: pip install ".[batch]"') from error
    with ExitStack() as stack:
        local = {
            "threads_per_worker": 1,
            "host": "127.0.0.1",
            "dashboard_address": None,
            "silence_logs": logging.ERROR,
        }
        address = scheduler or stack.enter_context(
            LocalCluster(
                n_workers=min(workers or CPU_COUNT, count),
                scheduler_kwargs={"dashboard": False},
                **local,
            )
        )
        try:
            client = stack.enter_context(Client(address, timeout=10))
        except (OSError, ValueError) as error:
            raise InputError(
                f"No Dask scheduler answers at {scheduler}. Check the address."
            ) from error
        if scheduler and not client.nthreads():
            log.warning("The scheduler has no workers yet. Waiting for one.")
        yield client


def _absolute(name: str) -> str:
    return (
        str(Path(name).expanduser().resolve())
        if name and Path(name).expanduser().is_file()
        else name
    )


def _write(out: Path, rows: Sequence[Row]) -> None:
    from gptr_ros.report.batch_report import write_report

    columns = list(dict.fromkeys(key for row in rows for key in row))
    table = csv.writer(text := io.StringIO())
    table.writerows([columns, *([_as_text(row.get(key)) for key in columns] for row in rows)])
    with replacing(out / "results.csv") as file:
        file.write(text.getvalue().encode(errors="replace"))
    write_report(out / "batch.html", columns, rows)


def _as_text(cell: Any) -> Any:
    """A spreadsheet would run a name that begins like a formula."""
    return (
        f"'{cell}"
        if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))
        else cell
    )
