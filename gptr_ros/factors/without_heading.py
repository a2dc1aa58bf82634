"""Another factor, kept from saying anything about a rotation that is not known yet."""

from gptr_ros.arrays import Floats
from gptr_ros.solver.factor import Evaluation, Factor
from gptr_ros.trajectory import state


class WithoutHeading(Factor):
    """Linearized at a heading that is a mere guess, a factor would seem to confirm that guess.

    This takes the heading, or the whole attitude, out of its Jacobian, so the covariance stays open.
    """

    def __init__(self, factor: Factor, whole_attitude: bool = False) -> None:
        self.times, self.parameters, self.tracks = factor.times, factor.parameters, factor.tracks
        self.needs_rates, self.loss = factor.needs_rates, factor.loss
        self._factor, self._whole_attitude = factor, whole_attitude

    def evaluate(self, *inputs: Floats) -> Evaluation:
        residuals, jacobians = self._factor.evaluate(*inputs)
        by_rotation, up_in_body = jacobians[0][..., state.D_ROTATION], inputs[0][:, 2]
        by_rotation -= (
            by_rotation
            if self._whole_attitude
            else by_rotation @ up_in_body[..., None] @ up_in_body[:, None]
        )
        return residuals, jacobians
