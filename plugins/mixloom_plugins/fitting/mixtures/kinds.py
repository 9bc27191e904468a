"""What the search needs from a kind of component.

Many fits are worked on at once. Their `parameters` have the shape (fits, components, coordinates),
in coordinates that are free to take any value. Their terms and `responsibilities` have the shape
(fits, components, observations). A responsibility is an observation's count, times its membership.
"""

from abc import ABC, abstractmethod

import numpy as np

from mixloom import Distribution
from mixloom.kit import Array
from mixloom_plugins.fitting.sample import Sample

NEAR_THE_FLOOR = 1.02
"""A component has collapsed if it is within this factor of the floor, which a climb only nears."""


class Kind(ABC):
    names: list[str]
    """Of the numbers that `natural` gives."""
    floor: Array
    """The least width of a component, in each coordinate of the data."""
    is_bounded: Array
    """For each coordinate, whether it is a logarithm or a logit."""
    is_smooth = True
    """Whether the likelihood has two derivatives in the parameters."""
    cost = 1.0
    """Of one start, beside that of normal components. A search tries fewer that are dear."""
    em_stages: tuple[tuple[int, int], ...] = ((10, 10), (30, 4))
    """Steps of EM in a search, and how many fits go on after them."""

    @abstractmethod
    def log_terms(self, parameters: Array, sample: Sample) -> Array:
        """The log probability or density of each observation under each component."""

    @abstractmethod
    def first(self, responsibilities: Array, sample: Sample) -> Array:
        """Parameters that suit the responsibilities roughly."""

    @abstractmethod
    def improved(self, parameters: Array, responsibilities: Array, sample: Sample) -> Array:
        """Parameters that suit the responsibilities at least as well: the M step."""

    @abstractmethod
    def gradient(self, parameters: Array, responsibilities: Array, sample: Sample) -> Array:
        """Of the terms, weighted by the responsibilities."""

    @abstractmethod
    def widths(self, parameters: Array) -> Array:
        """With a last axis for the coordinates of the data."""

    @abstractmethod
    def units(self, parameters: Array) -> Array:
        """For each coordinate, a change that alters its component markedly."""

    @abstractmethod
    def natural(self, parameters: Array) -> Array:
        """The parameters as users know them."""

    @abstractmethod
    def laws(self, parameters: Array) -> list[Distribution]:
        """The components of one fit."""

    def centres(self, parameters: Array) -> Array:
        """Numbers that put the components of one fit in order of place."""
        return np.array([law.median() for law in self.laws(parameters)])

    def settled(self, parameters: Array) -> Array:
        """Where several parameters give one component, the usual ones."""
        return parameters

    def on_the_floor(self, parameters: Array) -> Array:
        return np.asarray((self.widths(parameters) < NEAR_THE_FLOOR * self.floor).any(axis=-1))

    def places(self, count: int) -> Array:
        """Which free number each coordinate of each component is. Shared ones have the same."""
        return np.arange(count * len(self.names)).reshape(count, -1)

    def free_numbers(self, count: int) -> int:
        """Of a mixture of so many components, with its weights."""
        return int(self.places(count).max()) + count
