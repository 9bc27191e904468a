"""Normal components in any dimension, whose M step has a closed form.

The data are centred and scaled first. A component's coordinates are its mean, and a lower triangle
L with the logarithm of its diagonal. Its covariance is L L' plus the floor's square, so it stays
above the floor wherever a climb goes. The *floor* is the least width allowed in each coordinate,
which keeps a component from collapsing onto one point.
"""

from typing import Literal, NamedTuple

import numpy as np

from mixloom import Distribution
from mixloom.kit import Array, look_up
from mixloom_plugins.fitting.mixtures.kinds import NEAR_THE_FLOOR, Kind
from mixloom_plugins.fitting.sample import Sample

Covariance = Literal["full", "shared", "diagonal"]
_ABOVE_FLOOR = 1e-12  # of the floor's square: keeps L invertible, so that it has a logarithm
_LARGEST_LOG = 100.0  # of an entry of L, so that its square is far from overflow
_MOST_CANCELLED = 1e-5  # a variance below this share of its mean square has lost five digits


class _Factors(NamedTuple):
    lower: Array
    """L."""
    root: Array
    """The Cholesky factor of the covariance."""
    inverse: Array
    """The inverse of that factor."""


class Normals(Kind):
    def __init__(self, sample: Sample, covariance: Covariance, floor: Array) -> None:
        self._dim, self._covariance, self.floor = len(sample.x), covariance, floor
        self._origin, self._unit = sample.x[:, sample.size // 2], np.ptp(sample.x, axis=1)
        self._floor = floor / self._unit
        self._floor_matrix = np.diag(self._floor)
        self._last: tuple[Array, _Factors] | None = None
        is_fitted = np.eye(self._dim) if covariance == "diagonal" else np.tri(self._dim)
        self._rows, self._columns = np.nonzero(is_fitted)
        """The places in L of the entries that are coordinates."""
        self._is_log = self._rows == self._columns
        self._is_diagonal = self._is_log.all()
        self.is_bounded = np.append(np.zeros(self._dim, bool), self._is_log)
        means = [f"mean_{i + 1}" for i in range(self._dim)]
        entries = [f"cov_{j + 1}_{i + 1}" for i, j in zip(self._rows, self._columns, strict=True)]
        self.names = ["loc", "scale"] if self._dim == 1 else means + entries

    def log_terms(self, parameters: Array, sample: Sample) -> Array:
        _, root, inverse = self._factors(parameters)
        z = self._moved(inverse / np.sqrt(2), parameters[..., : self._dim], sample)
        level = np.log(np.diagonal(root, 0, -2, -1) * self._unit * np.sqrt(2 * np.pi)).sum(axis=-1)
        logs = np.einsum("...dn,...dn->...n", z, z)
        return np.asarray(np.subtract(-level[..., None], logs, out=logs))

    def squared_distances(self, parameters: Array, sample: Sample) -> Array:
        """Mahalanobis's, from each component to each observation."""
        z = self._moved(self._factors(parameters).inverse, parameters[..., : self._dim], sample)
        return np.asarray((z * z).sum(axis=-2))

    def first(self, responsibilities: Array, sample: Sample) -> Array:
        """The M step: each component's weighted mean and covariance, as coordinates."""
        points = self._points(sample)
        sums = responsibilities @ points.T
        means, totals = sums[..., :-1] / sums[..., -1:], sums[..., -1]
        scatter = self._scatter(means, responsibilities, points)
        if self._covariance == "shared":
            scatter, totals = scatter.sum(axis=1, keepdims=True), totals.sum(axis=1, keepdims=True)
        relative = scatter / totals[..., None, None] / (self._floor[:, None] * self._floor)
        entries = self._above_floor(_finite(relative)) * self._floor[self._rows]
        entries[..., self._is_log] = np.log(entries[..., self._is_log])
        parameters = np.empty((*means.shape[:-1], len(self.names)))
        parameters[..., : self._dim], parameters[..., self._dim :] = means, entries
        return parameters

    def improved(self, parameters: Array, responsibilities: Array, sample: Sample) -> Array:
        return self.first(responsibilities, sample)

    def scores(self, parameters: Array, sample: Sample) -> Array:
        """The terms' slopes, with an axis for the coordinates before the last."""
        lower, _, inverse = self._factors(parameters)
        precision = inverse.mT @ inverse
        of_means = self._moved(precision, parameters[..., : self._dim], sample)
        of_entries = of_means[..., self._rows, :] * (lower.mT @ of_means)[..., self._columns, :]
        of_entries -= (precision @ lower)[..., self._rows, self._columns, None]
        of_entries[..., self._is_log, :] *= np.diagonal(lower, 0, -2, -1)[..., None]
        return np.concatenate([of_means, of_entries], axis=-2)

    def gradient(self, parameters: Array, responsibilities: Array, sample: Sample) -> Array:
        """The weighted sum of the `scores`, from the first two moments alone."""
        points, means = self._points(sample), parameters[..., : self._dim]
        sums = responsibilities @ points.T
        totals = sums[..., -1]
        lower, _, inverse = self._factors(parameters)
        precision = inverse.mT @ inverse
        of_means = precision @ (sums[..., :-1] - totals[..., None] * means)[..., None]
        excess = precision @ self._scatter(means, responsibilities, points) @ precision
        of_lower = (excess - totals[..., None, None] * precision) @ lower
        of_entries = of_lower[..., self._rows, self._columns]
        of_entries[..., self._is_log] *= np.diagonal(lower, 0, -2, -1)
        return np.concatenate([of_means[..., 0], of_entries], axis=-1)

    def widths(self, parameters: Array) -> Array:
        """Each component's standard deviation in each coordinate, given the others."""
        return np.asarray(self._unit / np.linalg.norm(self._factors(parameters).inverse, axis=-2))

    def on_the_floor(self, parameters: Array) -> Array:
        """Whether each component has shrunk to the floor in some direction."""
        relative = self._factors(parameters).root / self._floor[:, None]
        return np.asarray(np.linalg.svd(relative, compute_uv=False)[..., -1] < NEAR_THE_FLOOR)

    def units(self, parameters: Array) -> Array:
        widths = self.widths(parameters) / self._unit
        return np.concatenate(
            [widths, np.where(self._is_log, 1.0, widths[..., self._rows])], axis=-1
        )

    def natural(self, parameters: Array) -> Array:
        root = self._factors(parameters).root * self._unit[:, None]
        spreads = root if self._dim == 1 else root @ root.mT
        means = self._origin + self._unit * parameters[..., : self._dim]
        return np.concatenate([means, spreads[..., self._rows, self._columns]], axis=-1)

    def laws(self, parameters: Array) -> list[Distribution]:
        if self._dim == 1:
            return [look_up("norm")(*row) for row in self.natural(parameters)]
        means = self.natural(parameters)[:, : self._dim]
        roots = self._factors(parameters).root * self._unit[:, None]
        normal = look_up("multivariate_normal")
        return [normal(mean, root @ root.T) for mean, root in zip(means, roots, strict=True)]

    def centres(self, parameters: Array) -> Array:
        return parameters[:, 0]

    def places(self, count: int) -> Array:
        places = super().places(count)
        if self._covariance != "shared":
            return places
        places[:, self._dim :] = places[0, self._dim :]
        return np.asarray(np.unique(places, return_inverse=True)[1].reshape(places.shape))

    def _points(self, sample: Sample) -> Array:
        """The scaled coordinates, and a row of ones."""
        points = np.ones((self._dim + 1, sample.size))
        np.divide(sample.x - self._origin[:, None], self._unit[:, None], out=points[:-1])
        return points

    def _moved(self, matrices: Array, means: Array, sample: Sample) -> Array:
        """matrix @ (x - mean) for every component, as one product."""
        maps = np.concatenate([matrices, -matrices @ means[..., None]], axis=-1)
        points = self._points(sample)
        return np.asarray((maps.reshape(-1, self._dim + 1) @ points).reshape(*means.shape, -1))

    def _scatter(self, means: Array, responsibilities: Array, points: Array) -> Array:
        """The weighted sum of (x - mean) (x - mean)' for every component.

        If they are many, one product gives all their moments about the origin. Those cancel for
        a narrow component, which is then summed about its own mean.
        """
        x = points[:-1]
        if self._dim == 1 or means[..., 0].size <= self._dim:
            return _scatter_about(means, responsibilities, x)
        products = (points[:, None] * points).reshape(-1, x.shape[1])
        moments = responsibilities.reshape(-1, x.shape[1]) @ products.T
        moments = moments.reshape(*responsibilities.shape[:-1], len(points), len(points))
        identities = np.broadcast_to(np.eye(self._dim), (*means.shape, self._dim))
        centring = np.concatenate([identities, -means[..., None]], axis=-1)
        scatter = centring @ moments @ centring.mT
        squares = np.trace(moments[..., :-1, :-1], 0, -2, -1)
        is_narrow = np.linalg.eigvalsh(_finite(scatter))[..., 0] < _MOST_CANCELLED * np.abs(squares)
        if is_narrow.any():
            weights = np.broadcast_to(responsibilities, (*is_narrow.shape, x.shape[1]))[is_narrow]
            scatter[is_narrow] = _scatter_about(means[is_narrow], weights, x)
        return np.asarray(scatter)

    def _above_floor(self, relative: Array) -> Array:
        """The entries of L, from covariances in units of the floor. They are raised to it."""
        if self._is_diagonal:
            return np.asarray(
                np.sqrt(np.maximum(np.diagonal(relative, 0, -2, -1) - 1, _ABOVE_FLOOR))
            )
        values, vectors = np.linalg.eigh(relative)
        half = vectors * np.sqrt(np.maximum(values - 1, _ABOVE_FLOOR))[..., None, :]
        return np.asarray(_triangle(half)[..., self._rows, self._columns])

    def _factors(self, parameters: Array) -> _Factors:
        """The matrices behind these coordinates. The last are kept, since each step asks often."""
        if self._last is None or not np.array_equal(parameters, self._last[0]):
            entries = _finite(parameters[..., self._dim :])
            lower = np.zeros((*parameters.shape[:-1], self._dim, self._dim))
            diagonal = np.exp(np.minimum(entries, _LARGEST_LOG))
            lower[..., self._rows, self._columns] = np.where(self._is_log, diagonal, entries)
            if self._is_diagonal:
                root = np.hypot(lower, self._floor_matrix)
            else:
                floors = np.broadcast_to(self._floor_matrix, lower.shape)
                root = _triangle(np.concatenate([lower, floors], axis=-1))
            inverse = 1 / root if self._dim == 1 else np.linalg.inv(root)
            self._last = parameters.copy(), _Factors(lower, root, inverse)
        return self._last[1]


def _finite(values: Array) -> Array:
    return values if np.isfinite(values).all() else np.nan_to_num(values)


def _scatter_about(means: Array, responsibilities: Array, x: Array) -> Array:
    gaps = x - means[..., None]
    if len(x) == 1:
        squares = np.square(gaps, out=gaps)
        return np.asarray(np.vecdot(squares, responsibilities[..., None, :])[..., None])
    return np.asarray((gaps * responsibilities[..., None, :]) @ gaps.mT)


def _triangle(half: Array) -> Array:
    """The lower triangle T with T T' = half half'. By QR, since that product would lose digits."""
    lower = np.asarray(np.linalg.qr(half.mT, mode="r")).mT
    return np.asarray(lower * np.where(np.diagonal(lower, 0, -2, -1) < 0, -1, 1)[..., None, :])
