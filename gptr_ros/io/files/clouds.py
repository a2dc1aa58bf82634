"""Point clouds that are written a part at a time, with no count known beforehand: PLY, PCD, LAS and LAZ."""

from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gptr_ros.arrays import Floats
from gptr_ros.disk import replacing
from gptr_ros.geometry import geodesy, rigid
from gptr_ros.tables.point_files import coordinates

Records = NDArray[np.void]
POINT = np.dtype(
    [
        *((axis, "<f8") for axis in "xyz"),
        ("intensity", "<f4"),
        ("time", "<f8"),
        ("rgb", "u1", 3),
        ("is_coloured", "?"),
    ]
)
SUFFIXES = ".ply", ".pcd", ".las", ".laz"

_COLOURS = "red", "green", "blue"
_HEADER_BYTES = 512  # kept free, and filled with a comment
_LAS_STEP = 0.001  # metres
_PLY_TYPES = {"<f4": "float", "<f8": "double", "|u1": "uchar"}
_ORTHOGRAPHIC = (
    'PROJCS["Local east and north",GEOGCS["WGS 84",DATUM["WGS_1984",'
    'SPHEROID["WGS 84",6378137,298.257223563]],PRIMEM["Greenwich",0],'
    'UNIT["degree",0.0174532925199433],AUTHORITY["EPSG","4326"]],PROJECTION["Orthographic"],'
    'PARAMETER["latitude_of_origin",{:.11f}],PARAMETER["central_meridian",{:.11f}],'
    'PARAMETER["false_easting",0],PARAMETER["false_northing",0],UNIT["metre",1],'
    'AXIS["Easting",EAST],AXIS["Northing",NORTH]]'
)


class Earth(NamedTuple):
    datum: Floats
    enu_T_world: Floats


class Layout(NamedTuple):
    has_colour: bool = False
    is_far: bool = False
    """Whether float32 would lose millimetres."""
    earth: Earth | None = None
    viewpoint: Floats = np.eye(4)


def write_cloud(path: Path, parts: Iterable[Records], layout: Layout) -> int:
    """The parts are of the type `POINT`. Returns how many points there were."""
    suffix = path.suffix.lower()
    with replacing(path) as file:
        if suffix in (".las", ".laz"):
            return _write_las(file, parts, layout, suffix == ".laz")
        fields = [(axis, "<f8" if layout.is_far else "<f4") for axis in "xyz"]
        fields += [("intensity", "<f4"), ("time", "<f8")]
        if layout.has_colour:
            fields += [(c, "u1") for c in _COLOURS] if suffix == ".ply" else [("rgb", "<f4")]
        header = partial(_ply_header if suffix == ".ply" else _pcd_header, layout)
        return _write_table(file, parts, np.dtype(fields), header)


def _write_table(
    file: IO[bytes],
    parts: Iterable[Records],
    fields: np.dtype[np.void],
    header: Callable[[np.dtype[np.void], int], str],
) -> int:
    file.seek(_HEADER_BYTES)
    count = 0
    for part in parts:
        rows = np.empty(len(part), fields)
        for name in fields.names or ():
            if name in _COLOURS:
                rows[name] = part["rgb"][:, _COLOURS.index(name)]
            elif name == "rgb":  # PCL packs the three bytes into a float
                rows[name] = (part["rgb"] @ np.array([1 << 16, 1 << 8, 1], "<u4")).view("<f4")
            else:
                rows[name] = part[name]
        file.write(rows.tobytes())
        count += len(rows)
    text = header(fields, count)
    file.seek(0)
    file.write(text.format(" " * (_HEADER_BYTES - len(text.format("")))).encode())
    return count


def _remark(layout: Layout) -> str:
    if layout.earth and np.array_equal(layout.earth.enu_T_world, np.eye(4)):
        return "east, north and up from WGS 84 {:.9f} {:.9f} {:.4f}".format(*layout.earth.datum)
    return "gptr map"


def _ply_header(layout: Layout, fields: np.dtype[np.void], count: int) -> str:
    properties = "".join(f"property {_PLY_TYPES[kind]} {name}\n" for name, kind, *_ in fields.descr)
    return (
        f"ply\nformat binary_little_endian 1.0\ncomment {_remark(layout)}{{}}\n"
        f"element vertex {count}\n{properties}end_header\n"
    )


def _pcd_header(layout: Layout, fields: np.dtype[np.void], count: int) -> str:
    names = fields.names or ()
    quat_wxyz = np.roll(rigid.quat_from_rotation(layout.viewpoint[:3, :3]), 1)
    viewpoint = " ".join(f"{value:.12g}" for value in (*layout.viewpoint[:3, 3], *quat_wxyz))
    return (
        f"# {_remark(layout)}{{}}\nVERSION 0.7\nFIELDS {' '.join(names)}\n"
        f"SIZE {' '.join(str(fields[name].itemsize) for name in names)}\n"
        f"TYPE{' F' * len(names)}\nCOUNT{' 1' * len(names)}\nWIDTH {count}\nHEIGHT 1\n"
        f"VIEWPOINT {viewpoint}\nPOINTS {count}\nDATA binary\n"
    )


def _write_las(file: IO[bytes], parts: Iterable[Records], layout: Layout, compress: bool) -> int:
    import laspy
    from laspy.vlrs.known import WktCoordinateSystemVlr

    header = laspy.LasHeader(version="1.4", point_format=7 if layout.has_colour else 6)
    header.scales, header.global_encoding.wkt = np.full(3, _LAS_STEP), True
    if layout.earth:
        header.vlrs.append(WktCoordinateSystemVlr(_ORTHOGRAPHIC.format(*layout.earth.datum[:2])))
    writer, gain, count = None, 1.0, 0
    for part in filter(len, parts):
        points = _projected(coordinates(part), layout.earth) if layout.earth else coordinates(part)
        shades = np.nan_to_num(part["intensity"])
        if not writer:
            header.offsets = points[0].round(-3)
            gain = 255.0 if 0 < shades.max() <= 1 else 1.0  # LAS has only whole numbers
            writer = laspy.LasWriter(file, header, do_compress=compress, closefd=False)
        rows = laspy.ScaleAwarePointRecord.zeros(len(part), header=header)
        rows.x, rows.y, rows.z = points.T
        rows.intensity = np.clip(np.rint(gain * shades), 0, 0xFFFF).astype(np.uint16)
        rows.gps_time = part["time"]
        rows.return_number = rows.number_of_returns = np.ones(len(part), np.uint8)
        if layout.has_colour:
            rows.red, rows.green, rows.blue = part["rgb"].T.astype(np.uint16) * 257
        writer.write_points(rows)
        count += len(part)
    (writer or laspy.LasWriter(file, header, do_compress=compress, closefd=False)).close()
    return count


def _projected(world: Floats, earth: Earth) -> Floats:
    """East and north of each point's foot on the ellipsoid, and its height above that."""
    places = geodesy.to_geodetic(rigid.apply(earth.enu_T_world, world), earth.datum)
    feet = geodesy.to_local(places * [1, 1, 0], earth.datum)
    return np.column_stack([feet[:, :2], places[:, 2]])
