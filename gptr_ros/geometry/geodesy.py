"""Between WGS 84 and the plane that touches it at a datum, whose axes are east, north and up."""

import numpy as np

from gptr_ros.arrays import Floats

DATUM_KEYS = "latitude_deg", "longitude_deg", "height_m"


def to_local(places: Floats, datum: Floats) -> Floats:
    """Rows of latitude and longitude in degrees, and metres above the ellipsoid."""
    import pymap3d

    return np.column_stack(pymap3d.geodetic2enu(*places.T, *datum))


def to_geodetic(positions: Floats, datum: Floats) -> Floats:
    import pymap3d

    return np.column_stack(pymap3d.enu2geodetic(*positions.T, *datum))
