"""A trajectory on the Earth, as CSV and GeoJSON."""

import json
from pathlib import Path
from typing import IO

import numpy as np

from gptr_ros.arrays import Floats, Ints
from gptr_ros.errors import InputError
from gptr_ros.geometry import geodesy
from gptr_ros.geometry.geodesy import DATUM_KEYS
from gptr_ros.io.files.poses import seconds_text
from gptr_ros.tables.text import read_text
from gptr_ros.trajectory.trajectory import Trajectory


def read_datum(summary: Path) -> Floats:
    try:
        datum = json.loads(read_text(summary))["datum"]
        return np.array([float(datum[key]) for key in DATUM_KEYS])
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{summary} has no datum. Latitude and longitude take a run with GNSS."
        ) from error


def write_csv(trajectory: Trajectory, times_ns: Ints, datum: Floats, file: IO[bytes]) -> None:
    file.write(
        ",".join(["time", *DATUM_KEYS, "sigma_east_m", "sigma_north_m", "sigma_up_m\n"]).encode()
    )
    for part in np.array_split(times_ns, len(times_ns) // 2000 + 1):
        places = geodesy.to_geodetic(trajectory.states(part).position, datum)
        sigmas = np.sqrt(np.diagonal(trajectory.covariances(part), axis1=1, axis2=2)[:, 3:6])
        for time_ns, row in zip(part.tolist(), np.hstack([places, sigmas]).tolist(), strict=True):
            file.write(
                "{},{:.9f},{:.9f},{:.4f},{:.4f},{:.4f},{:.4f}\n".format(
                    seconds_text(time_ns), *row
                ).encode()
            )


def write_geojson(trajectory: Trajectory, times_ns: Ints, datum: Floats, file: IO[bytes]) -> None:
    """One line, whose points are longitude, latitude and height."""
    places = geodesy.to_geodetic(trajectory.states(times_ns).position, datum)
    points = [
        [round(lon, 9), round(lat, 9), round(height, 4)] for lat, lon, height in places.tolist()
    ]
    span = {"start": seconds_text(int(times_ns[0])), "end": seconds_text(int(times_ns[-1]))}
    line = {
        "type": "Feature",
        "properties": span,
        "geometry": {"type": "LineString", "coordinates": points},
    }
    file.write(json.dumps({"type": "FeatureCollection", "features": [line]}).encode() + b"\n")
