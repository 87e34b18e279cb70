"""The tracking layer of Tuan et al."""

from hierarchy_core.toolkit import Array
from hierarchy_mpc import MPC, Prediction


class AnchoredMPC(MPC):
    """Linear MPC that penalises each planned input against the measured one: eq. 7 of Tuan et al.

    It takes the options of ``MPC``. ``output_weights`` is W_S, ``input_weights`` is W_Q, and
    ``move_weights`` is W_R, on the distance from the input that is held now.
    """

    name = "anchored-mpc"

    def move_costs(self, prediction: Prediction) -> list[Array]:
        """Return the rows of the last term of eq. 7."""
        return [
            self.weighted(name, weight, prediction.changes[name].cumsum(axis=0))
            for name, weight in self.move_weights.items()
        ]
