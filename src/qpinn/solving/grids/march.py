"""One march on a grid, as a level of the adaptive loop."""

from dataclasses import dataclass

import numpy as np

from qpinn.arrays import Array
from qpinn.solving.adaptivity.level import ROUNDING_ERROR, Level
from qpinn.solving.grids.resolution import Resolution, Tails
from qpinn.solving.grids.trajectory import Trajectory


@dataclass(eq=False)
class March(Level):
    """One march. `answers` are its answers at the test points, and `passes` counts its passes over the grid."""

    resolution: Resolution
    trajectory: Trajectory
    answers: Array
    tails: Tails = Tails(np.zeros(0), 0.0, {}, 0.0)  # noqa: RUF009
    passes: int = 0

    def __post_init__(self) -> None:
        self.size = self.trajectory.grid.size

    @property
    def rounding(self) -> float:
        """The rounding error in the answers, after many steps and a derivative; 0 until marches agree closely."""
        return 20 * ROUNDING_ERROR * float(np.nan_to_num(np.abs(self.answers)).max()) if self.difference < 1e-6 else 0.0

    def is_like(self, resolution: Resolution) -> bool:
        """Whether `resolution` has splines on the same axes as this march, so that their errors form one sequence."""
        return self.resolution.meshes.keys() == resolution.meshes.keys()
