"""The plot of a fused estimate."""

from typing import TYPE_CHECKING

import pandas as pd

from sosc_pyomo.report.plots._figure import bars, new_figure
from sosc_pyomo.results.base import draw
from sosc_pyomo.results.fusion import FusionResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@draw.register(FusionResult)
def _draw_fusion(result: FusionResult) -> "Figure":
    """How certain each state is, and how much of it each local estimate of that state supplies."""
    figure, (certainty, shares) = new_figure(1, 2)
    states = list(result.states)
    bars(certainty, pd.DataFrame(result.covariance.to_numpy().diagonal() ** 0.5, states))
    certainty.set_xlabel("Standard deviation of the fused estimate")
    own = {
        f"estimate {number}": {state: gain.loc[state, state] for state in gain.columns}
        for number, gain in enumerate(result.gains)
    }
    bars(shares, pd.DataFrame(own, states).fillna(0.0))
    shares.set_xlabel("Gain on each local estimate of the same state")
    return figure
