"""A difference of log-likelihoods, as the integral of the score along theta(t), from t = 0 to 1."""

import numpy as np

from ngme import _engine, checks
from ngme.arrays import Floats, Ints
from ngme.symbolic import Expr, Recorder

STRETCHES = 12
EDGES = (1 - np.cos(np.linspace(0, np.pi, STRETCHES + 1))) / 2  # the score changes fastest at the ends
NODES = 0.5 + np.array([-1, 1]) / np.sqrt(12)  # of Gauss's rule on a panel, which is exact for cubics
CHAINS, BURN_IN, SCORED = 2, 1, 3  # and the sweeps of each chain at a node
SWEEPS_PER_PANEL = 2 * len(NODES) * CHAINS * (BURN_IN + SCORED)  # there and back
MOST_TRIPS = 4


class PathIntegral:
    """Chains travel there and back, so that their lag cancels. Neither end is evaluated: t = 0 may be
    the Gaussian limit itself.

    Nearly all the variance can lie in a short stretch. The first trip finds out where, and later ones
    give each stretch sweeps in proportion to its SD.
    """

    def __init__(self, model: _engine.Model, path: Expr, job: _engine.Job, rng: np.random.Generator) -> None:
        self._model, self._job, self._rng = model, job, rng
        recorder = Recorder(1)
        self._path, self._tape = recorder.node(path), recorder.tape
        self._panels = np.zeros(STRETCHES, np.int64)
        self._sums = np.zeros(STRETCHES)  # of each trip's integral, times its panels
        self._squares = np.zeros(STRETCHES)  # the variances of those sums

    def refined(self, tolerance: float, sweeps: float) -> tuple[float, float]:
        """The integral and its standard error, once that is under `tolerance` or `sweeps` are spent."""
        panels = np.ones(STRETCHES, np.int64)
        for _ in range(MOST_TRIPS):
            self._travel(panels)
            panels = self._next_panels(tolerance, sweeps / SWEEPS_PER_PANEL)
            if panels.sum() < 2 * STRETCHES:
                break
        return float(np.sum(self._sums / self._panels)), float(
            np.sqrt(np.sum(self._squares / self._panels**2))
        )

    def _next_panels(self, tolerance: float, most: float) -> Ints:
        variance = self._squares / self._panels  # with one panel
        sd = np.sqrt(np.convolve(np.pad(variance, 1, "edge"), [0.2, 0.6, 0.2], "valid"))
        wanted = sd * min(sd.sum() / tolerance**2, most / max(sd.sum(), 1e-300))
        missing = np.maximum(wanted - self._panels, 0)
        room = max(most - self._panels.sum() - STRETCHES / 2, 0)
        return np.maximum(np.ceil(missing * min(1, room / max(missing.sum(), 1))), 1).astype(np.int64)

    def _travel(self, panels: Ints) -> None:
        stretch = np.repeat(np.arange(STRETCHES), panels)
        width = (np.diff(EDGES) / panels)[stretch]
        t = ((np.cumsum(width) - width)[:, None] + width[:, None] * NODES).ravel()
        thetas, slopes = self._points(t)
        options = _engine.PathOptions(CHAINS, SCORED, BURN_IN, checks.engine_seed(self._rng))
        scores = _engine.scores_along(self._model, np.vstack([thetas, thetas[::-1]]).T, options, self._job)
        cavity = scores.reshape(CHAINS, 2, -1, 2 * len(t)).sum(axis=1)  # s + d
        both_ways = (cavity[..., : len(t)] + cavity[..., : len(t) - 1 : -1]) / 2
        gains = (
            np.einsum("cpt,tp->ct", both_ways, slopes).reshape(CHAINS, -1, len(NODES)).mean(axis=2) * width
        )
        self._panels += panels
        self._sums += panels * np.bincount(stretch, gains.mean(axis=0))
        self._squares += panels**2 * np.bincount(stretch, gains.var(axis=0, ddof=1) / CHAINS)

    def _points(self, t: Floats) -> tuple[Floats, Floats]:
        """Theta and its slope, with a row for each t."""
        thetas, slopes = [], []
        for one in t[:, None]:
            if not self._tape.evaluate(one):
                raise ValueError("The parameters are undefined between this model and its Gaussian form.")
            thetas.append(self._tape.value(self._path))
            slopes.append(self._tape.jacobian(self._path)[:, 0])
        return np.array(thetas), np.array(slopes)
