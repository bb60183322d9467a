"""CMA-ES, with the constants of Hansen's tutorial. The `cmaes` package takes a second to import."""

import numpy as np

from hovtcs.solvers.backends.compiled import Array


class Adaptation:
    """A normal distribution that learns its centre, spread and shape from how its samples rank."""

    def __init__(self, centre: Array, spread: float, size: int, rng: np.random.Generator) -> None:
        n = len(centre)
        self._centre, self._spread, self._size, self._rng = centre, spread, size, rng
        weights = np.log((size + 1) / 2) - np.log(np.arange(1, size // 2 + 1))
        self._weights = weights / weights.sum()
        self._mass = mass = 1 / (self._weights**2).sum()
        self._spread_rate = (mass + 2) / (n + mass + 5)
        self._damping = 1 + self._spread_rate + 2 * max(0, np.sqrt((mass - 1) / (n + 1)) - 1)
        self._path_rate = (4 + mass / n) / (n + 4 + 2 * mass / n)
        self._rank_one = 2 / ((n + 1.3) ** 2 + mass)
        self._rank_many = min(1 - self._rank_one, 2 * (mass - 1.75 + 1 / mass) / ((n + 2) ** 2 + mass))
        self._usual_length = np.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n**2))
        self._shape, self._path, self._spread_path = np.eye(n), np.zeros(n), np.zeros(n)

    def draw(self) -> Array:
        variances, axes = np.linalg.eigh(self._shape)
        self._normal = self._rng.standard_normal((self._size, len(self._centre)))
        self._steps = self._normal @ (axes * np.sqrt(np.maximum(variances, 1e-16 * variances.max()))) @ axes.T
        return self._centre + self._spread * self._steps

    def learn(self, order: list[int]) -> None:
        """`order` ranks the last draw, best first."""
        winners = order[: len(self._weights)]
        steps = self._steps[winners]
        step = self._weights @ steps
        self._centre = self._centre + self._spread * step
        self._spread_path = self._faded(
            self._spread_path, self._weights @ self._normal[winners], self._spread_rate
        )
        length = np.linalg.norm(self._spread_path) / self._usual_length
        self._path = self._faded(self._path, step * (length < 1.4 + 2 / (len(step) + 1)), self._path_rate)
        self._shape *= 1 - self._rank_one - self._rank_many
        self._shape += self._rank_one * np.outer(self._path, self._path)
        self._shape += self._rank_many * (steps.T * self._weights) @ steps
        self._spread *= np.exp(min(1.0, self._spread_rate / self._damping * (length - 1)))

    def _faded(self, path: Array, step: Array, rate: float) -> Array:
        return (1 - rate) * path + np.sqrt(rate * (2 - rate) * self._mass) * step
