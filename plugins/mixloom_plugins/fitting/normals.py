"""Normal components in any dimension, whose M step has a closed form.

The data are centred and scaled first. A component's coordinates are its mean, and a lower triangle
L with the logarithm of its diagonal. Its covariance is L L' plus the floor's square.
"""

from typing import Literal

import numpy as np

from mixloom import Distribution
from mixloom.kit import Array, look_up
from mixloom_plugins.fitting.kinds import NEAR_THE_FLOOR, Kind
from mixloom_plugins.fitting.sample import Sample

Covariance = Literal["full", "shared", "diagonal"]
_ABOVE_FLOOR = 1e-12  # of the floor's square: keeps L invertible, so that it has a logarithm
_LARGEST_LOG = 100.0


class Normals(Kind):
    def __init__(self, sample: Sample, covariance: Covariance, floor: Array) -> None:
        self._dim, self._covariance, self.floor = len(sample.x), covariance, floor
        self._origin, self._unit = sample.x[:, sample.size // 2], np.ptp(sample.x, axis=1)
        self._floor = floor / self._unit
        rows, columns = np.tril_indices(self._dim)
        kept = (rows == columns) | (covariance != "diagonal")
        self._rows, self._columns = rows[kept], columns[kept]
        self._is_log = self._rows == self._columns
        self.is_bounded = np.append(np.zeros(self._dim, bool), self._is_log)
        self.names = [f"mean_{i + 1}" for i in range(self._dim)]
        self.names += [
            f"cov_{j + 1}_{i + 1}" for i, j in zip(rows[kept], columns[kept], strict=True)
        ]
        if self._dim == 1:
            self.names = ["loc", "scale"]

    def log_terms(self, parameters: Array, sample: Sample) -> Array:
        root = self._root(parameters)
        whitening = self._inverse(root) / np.sqrt(2)
        z = self._moved(whitening, parameters[..., : self._dim], sample)
        z *= z
        level = np.log(np.diagonal(root, 0, -2, -1) * self._unit * np.sqrt(2 * np.pi)).sum(axis=-1)
        logs = z[..., 0, :] if self._dim == 1 else z.sum(axis=-2)
        return np.asarray(np.subtract(-level[..., None], logs, out=logs))

    def first(self, responsibilities: Array, sample: Sample) -> Array:
        x, totals = self._scaled(sample), responsibilities.sum(axis=-1)
        means = responsibilities @ x.T / totals[..., None]
        scatter = self._scatter(means, responsibilities, x)
        if self._covariance == "shared":
            scatter, totals = scatter.sum(axis=1, keepdims=True), totals.sum(axis=1, keepdims=True)
        relative = scatter / totals[..., None, None] / np.outer(self._floor, self._floor)
        entries = self._above_floor(np.nan_to_num(relative)) * self._floor[self._rows]
        entries[..., self._is_log] = np.log(entries[..., self._is_log])
        entries = np.broadcast_to(entries, (*means.shape[:2], self._rows.size))
        return np.concatenate([means, entries], axis=-1)

    def improved(self, parameters: Array, responsibilities: Array, sample: Sample) -> Array:
        return self.first(responsibilities, sample)

    def gradient(self, parameters: Array, responsibilities: Array, sample: Sample) -> Array:
        x, means, totals = (
            self._scaled(sample),
            parameters[..., : self._dim],
            responsibilities.sum(axis=-1),
        )
        inverse, lower = self._inverse(self._root(parameters)), self._lower(parameters)
        precision = inverse.mT @ inverse
        of_means = precision @ (responsibilities @ x.T - totals[..., None] * means)[..., None]
        excess = precision @ self._scatter(means, responsibilities, x) @ precision
        of_lower = (excess - totals[..., None, None] * precision) @ lower
        of_entries = of_lower[..., self._rows, self._columns]
        of_entries[..., self._is_log] *= np.diagonal(lower, 0, -2, -1)
        return np.concatenate([of_means[..., 0], of_entries], axis=-1)

    def widths(self, parameters: Array) -> Array:
        """Of each coordinate, given the others."""
        return np.asarray(
            self._unit / np.linalg.norm(self._inverse(self._root(parameters)), axis=-2)
        )

    def on_the_floor(self, parameters: Array) -> Array:
        """In any direction."""
        relative = self._root(parameters) / self._floor[:, None]
        return np.asarray(np.linalg.svd(relative, compute_uv=False)[..., -1] < NEAR_THE_FLOOR)

    def units(self, parameters: Array) -> Array:
        widths = self.widths(parameters) / self._unit
        return np.concatenate(
            [widths, np.where(self._is_log, 1.0, widths[..., self._rows])], axis=-1
        )

    def natural(self, parameters: Array) -> Array:
        root = self._root(parameters) * self._unit[:, None]
        spreads = root if self._dim == 1 else root @ root.mT
        means = self._origin + self._unit * parameters[..., : self._dim]
        return np.concatenate([means, spreads[..., self._rows, self._columns]], axis=-1)

    def laws(self, parameters: Array) -> list[Distribution]:
        if self._dim == 1:
            return [look_up("norm")(*row) for row in self.natural(parameters)]
        means = self.natural(parameters)[:, : self._dim]
        roots, normal = self._root(parameters) * self._unit[:, None], look_up("multivariate_normal")
        return [normal(mean, root @ root.T) for mean, root in zip(means, roots, strict=True)]

    def places(self, count: int, coordinates: int) -> Array:
        places = super().places(count, coordinates)
        if self._covariance == "shared":
            places[:, self._dim :] = places[0, self._dim :]
        return np.asarray(np.unique(places, return_inverse=True)[1].reshape(places.shape))

    def _scaled(self, sample: Sample) -> Array:
        return np.asarray((sample.x - self._origin[:, None]) / self._unit[:, None])

    def _moved(self, matrices: Array, means: Array, sample: Sample) -> Array:
        """matrix @ (x - mean) for every component, as one product."""
        maps = np.concatenate([matrices, -matrices @ means[..., None]], axis=-1)
        points = np.vstack([self._scaled(sample), np.ones(sample.size)])
        return np.asarray((maps.reshape(-1, self._dim + 1) @ points).reshape(*means.shape, -1))

    def _scatter(self, means: Array, responsibilities: Array, x: Array) -> Array:
        gaps = x - means[..., None]
        if self._dim == 1:
            return np.asarray(
                np.vecdot(np.square(gaps, out=gaps), responsibilities[..., None, :])[..., None]
            )
        return np.asarray((gaps * responsibilities[..., None, :]) @ gaps.mT)

    def _above_floor(self, relative: Array) -> Array:
        """The entries of L, from covariances in units of the floor. They are raised to it."""
        if self._rows.size == self._dim:
            return np.asarray(
                np.sqrt(np.maximum(np.diagonal(relative, 0, -2, -1) - 1, _ABOVE_FLOOR))
            )
        values, vectors = np.linalg.eigh(relative)
        half = vectors * np.sqrt(np.maximum(values - 1, _ABOVE_FLOOR))[..., None, :]
        return np.asarray(_triangle(half)[..., self._rows, self._columns])

    def _lower(self, parameters: Array) -> Array:
        entries = np.nan_to_num(parameters[..., self._dim :])
        lower = np.zeros((*parameters.shape[:-1], self._dim, self._dim))
        diagonal = np.exp(entries.clip(max=_LARGEST_LOG))
        lower[..., self._rows, self._columns] = np.where(self._is_log, diagonal, entries)
        return lower

    def _root(self, parameters: Array) -> Array:
        """The Cholesky factor of each covariance."""
        lower = self._lower(parameters)
        if self._rows.size == self._dim:
            return np.asarray(np.hypot(lower, np.diag(self._floor)))
        floors = np.broadcast_to(np.diag(self._floor), lower.shape)
        return _triangle(np.concatenate([lower, floors], axis=-1))

    def _inverse(self, root: Array) -> Array:
        return 1 / root if self._dim == 1 else np.linalg.inv(root)


def _triangle(half: Array) -> Array:
    """The lower triangle T with T T' = half half'. By QR, since that product would lose digits."""
    lower = np.asarray(np.linalg.qr(half.mT, mode="r")).mT
    return np.asarray(lower * np.where(np.diagonal(lower, 0, -2, -1) < 0, -1, 1)[..., None, :])
