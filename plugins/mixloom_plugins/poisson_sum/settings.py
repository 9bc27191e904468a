"""The choices that every part of one sum shares."""

from dataclasses import dataclass

from mixloom import storable

_CLOSEST_SERIES = 3e-15  # no series of a few hundred terms is closer


@storable("poisson_settings")
@dataclass(frozen=True)
class Settings:
    tol: float
    alpha: float
    beta: float
    simplify: bool

    @property
    def target(self) -> float:
        """What the series aim for: well inside `tol`, so that tables of them can meet it too."""
        return max(self.tol / 100, _CLOSEST_SERIES)

    @property
    def period(self) -> float:
        """The least period of the Poisson sum, in standard deviations: 2 pi / (h sigma)."""
        return self.beta + 4 * self.alpha
