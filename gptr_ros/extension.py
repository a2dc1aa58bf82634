"""The public way to write a factor, to solve with it, and to add a kind of sensor."""

from gptr_ros.batch import factors
from gptr_ros.batch.solve import BatchSolution, solve
from gptr_ros.errors import MessageError
from gptr_ros.rig.settings import SensorSettings
from gptr_ros.sensors.aiding import AidingSensor
from gptr_ros.sensors.kind import SensorKind
from gptr_ros.sensors.registry import register_kind
from gptr_ros.sensors.sensor import Sensor
from gptr_ros.sensors.validation import readings
from gptr_ros.solver.factor import Factor, Parameter
from gptr_ros.solver.jacobian_check import check_jacobians
from gptr_ros.solver.losses import Cauchy, Huber, Squared
from gptr_ros.trajectory import state

__all__ = [
    "AidingSensor",
    "BatchSolution",
    "Cauchy",
    "Factor",
    "Huber",
    "MessageError",
    "Parameter",
    "Sensor",
    "SensorKind",
    "SensorSettings",
    "Squared",
    "check_jacobians",
    "factors",
    "readings",
    "register_kind",
    "solve",
    "state",
]
