"""What a balancing method needs from the solver of its matrix equations."""

from __future__ import annotations

from typing import Protocol

from pmor_parallel.core.progress import Convergence
from pmor_parallel.linalg.tall import Tall


class GramianFactors(Protocol):
    """P ≈ right rightᵀ and Q ≈ left leftᵀ, as accurate as is asked for."""

    record: Convergence

    @property
    def right(self) -> Tall: ...

    @property
    def left(self) -> Tall: ...

    @property
    def generation(self) -> int:
        """While this stays the same, the factors only gain columns."""

    @property
    def residual(self) -> float:
        """Relative; 0 if the factors are at working accuracy."""

    @property
    def trusted_residual(self) -> float:
        """Above this residual, poles that matter may not have shown themselves yet."""

    def refine(self, goal: float) -> None:
        """Bring the residual under the goal; `record` says whether that worked."""
