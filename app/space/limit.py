"""One end of a field's range, and the chord that continues a coefficient beyond it.

The chord runs through the coefficient's values at the barrier and at the field's mirror image in
it. So −u² becomes −u|u|, which takes an undershoot back; a flat tangent would keep it for ever.
"""

import numpy as np
from dolfinx import fem

from app.coefficients.singularities import Barrier
from app.space.nodes import Nodes

# An infinite slope is replaced by a chord over this share of the field's peak. The solution moves
# by no more than that, and Newton's updates on the chord stay well above rounding.
CHORD = 1e-11
# Shares of a limit's reach, where the slope is finite.
TANGENT = 1e-7  # the shortest chord
MARGIN = 1e-16  # the chord begins this far inside: at the barrier, a derivative may be 0 · ∞
ROUNDING = 1e-13  # of a barrier's level: the least distance from it that counts


class Limit:
    """One end of a field's range, for the reactions and influxes or for the transport."""

    def __init__(
        self, nodes: Nodes, field: int, side: int, chain: list[Barrier], transport: bool
    ) -> None:
        self.field, self.side, self.transport = field, side, transport
        self.name, self.chain, self.passed = nodes.fields[field], chain, 0
        self.span = 0.0  # the field's largest distance from the barrier so far
        self.mirrors = not all(barrier.steep for barrier in chain)  # else the chord is fixed
        # The level; where the chord takes over; the nearest and the farthest second point of it;
        # and the farthest value that it is followed to.
        self.constants = [fem.Constant(nodes.domain.mesh, 0.0) for _ in range(5)]

    @property
    def barrier(self) -> Barrier | None:
        """The nearest barrier not yet passed, or None if the field has passed them all."""
        return self.chain[self.passed] if self.passed < len(self.chain) else None

    @property
    def reach(self) -> float:
        """The barrier's scale, cut to the span: an offset or the units may make it far larger."""
        assert self.barrier
        return min(self.barrier.scale, self.span or np.inf)

    def holds(self, state: np.ndarray) -> bool:
        """Whether the coefficients are as written for this rank's share of the state."""
        return bool(np.all(self.side * (state[:, self.field] - self.constants[1].value) <= 0))

    def place(self, peak: float, smoothing: float) -> None:
        far = self.side * 1e300
        values = [far, far / 2, far / 2, far / 2, far]
        if barrier := self.barrier:
            level = barrier.level
            widths = [MARGIN * self.reach, TANGENT * self.reach, self.reach]
            if barrier.steep:
                widths = [CHORD * (peak or barrier.scale)] * 3
            least = max(smoothing * peak, ROUNDING * abs(level), 1e-300)
            inner = (level - self.side * max(width, least) for width in widths)
            values = [level, *inner, far if barrier.restoring else level]
        for constant, value in zip(self.constants, values):
            constant.value = value
