"""The choices that every part of one sum shares."""

from dataclasses import dataclass

from mixloom import storable

_CLOSEST_SERIES = 3e-15  # no series of a few hundred terms is closer


@storable("poisson_settings")
@dataclass(frozen=True)
class Settings:
    tol: float
    """The relative error of each density, mass and tail."""
    alpha: float
    """The standard deviations that the law covers."""
    beta: float
    """The standard deviations beyond which its density is negligible."""
    simplify: bool
    """Whether to merge the terms whose sum has a closed form."""

    @property
    def target(self) -> float:
        """What the series aim for: well inside `tol`, so that tables of them can meet it too."""
        return max(self.tol / 100, _CLOSEST_SERIES)

    @property
    def period(self) -> float:
        """The least period of the Poisson sum, in standard deviations: 2 pi / (h sigma)."""
        return self.beta + 4 * self.alpha
