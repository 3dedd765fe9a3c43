"""One posterior's summaries, from the draws of NUTS."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxlife._bayes import nuts
from jaxlife._bayes.faults import Fault, in_words
from jaxlife._bayes.grids import normalised
from jaxlife._bayes.landscape import Landscape
from jaxlife._bayes.losses import Tilting
from jaxlife._bayes.readouts import Readout
from jaxlife._bayes.summaries import Summaries
from jaxlife._families.ranges import Range
from jaxlife._programs.mapping import Mapped
from jaxlife._programs.memo import shared

_MOST_RHAT, _LEAST_ESS_OF_A_CHAIN, _MOST_DIVERGING = 1.01, 100, 0.01
_LEAST_TILTED_DRAWS = 200  # effective ones: with fewer, the tilt has left the draws behind
_BINS, _CURVE_TAIL = 400, 1e-3
_BRIDGE_ROUNDS = 50


class _Empirical(NamedTuple):
    """One value's draws, with the members of a `Marginal` that summaries read."""

    values: np.ndarray
    limits: Range

    def quantile(self, p: Any) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return np.quantile(self.values, np.reshape(p, (1, -1)))

    def mode(self) -> np.ndarray:
        x, density = self.curve()
        top = density.argmax()
        return np.full((1, 1), x[top] if 0 < top < len(x) - 1 else np.nan)

    def curve(self) -> tuple[np.ndarray, np.ndarray]:
        """A kernel estimate on the unconstrained scale, with Silverman's bandwidth."""
        from scipy.ndimage import gaussian_filter1d

        with np.errstate(all="ignore"):
            u = self.limits.unconstrain(self.values, np)
            low, lower, upper, high = np.quantile(u, [_CURVE_TAIL, 0.25, 0.75, 1 - _CURVE_TAIL])
        if not 0 < upper - lower < high - low < np.inf:
            return np.full(_BINS, np.nan), np.full(_BINS, np.nan)
        counts, edges = np.histogram(u, _BINS, (low, high))
        width, bandwidth = edges[1] - edges[0], 0.9 * (upper - lower) / 1.34 * len(u) ** -0.2
        middles = edges[:-1] + width / 2
        density = gaussian_filter1d(counts / (len(u) * width), bandwidth / width)
        return self.limits.constrain(middles, np), density / np.exp(
            self.limits.log_slope(middles, np)
        )


class Chains(Summaries):
    """If there are several modes, the chains start from different ones, so that R-hat tells."""

    def __init__(self, landscape: Landscape, row: int, sampling: nuts.Sampling) -> None:
        super().__init__(landscape, np.array([row]))
        size, self._seed = len(landscape.prior.names), sampling.seed
        self.rhat, self.ess = np.full(size, np.nan), np.full(size, np.nan)
        self.draws: nuts.Draws | None = None
        if self.faults[0] != Fault.NONE:
            return
        peak, self._density = landscape.peaks.take(row), landscape.differentiable(row)
        starts = np.vstack([peak.u, *landscape.rivals.get(row, ())])
        self.draws = nuts.sample(self._density, starts, peak.root, sampling)
        self._u = self.draws.u.reshape(-1, size)
        self.rhat, self.ess = nuts.diagnostics(landscape.prior.values(self.draws.u))
        if self._complaints():
            self.faults[0] = Fault.MULTIMODAL if len(starts) > 1 else Fault.UNMIXED

    def message(self) -> str:
        if self.faults[0] == Fault.UNMIXED:
            return in_words(Fault.UNMIXED, ", and ".join(self._complaints()))
        return super().message()

    def _complaints(self) -> list[str]:
        assert self.draws is not None
        names, diverging, found = self.landscape.prior.names, self.draws.diverging, []
        if not self.rhat.max() <= _MOST_RHAT:
            found.append(f"R-hat is {self.rhat.max():.3f} for {names[self.rhat.argmax()]}")
        if not self.ess.min() >= _LEAST_ESS_OF_A_CHAIN * len(diverging):
            found.append(
                f"{names[self.ess.argmin()]} has only {self.ess.min():.0f} effective draws"
            )
        # Where a support moves, a step out of it counts as diverging, and is rightly rejected.
        if diverging.mean() > _MOST_DIVERGING and not self.landscape.support.moves:
            found.append(f"{diverging.sum():,} of {diverging.size:,} transitions diverged")
        return found

    def _values(self, readout: Readout, levels: Any = 0) -> np.ndarray:
        """Far mass that takes more than the first rule is mass that the chains may have missed."""
        if self.faults[0] != Fault.NONE or np.any(levels != 0):
            return np.full(1, np.nan)
        return readout.at(self._u.T)

    def read(
        self, readout: Readout, reading: Callable[[Any], np.ndarray], width: int
    ) -> np.ndarray:
        values = self._values(readout)
        if np.isnan(values).any():
            return np.full((1, width), np.nan)
        return reading(_Empirical(values, readout.limits))

    def curve(self, readout: Readout) -> tuple[np.ndarray, np.ndarray]:
        return _Empirical(self._values(readout), readout.limits).curve()

    def _mean(self, readout: Readout, levels: np.ndarray) -> np.ndarray:
        return self._values(readout, levels).mean(keepdims=True)

    def _log_mean(self, loss: Tilting, readout: Readout, levels: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            (shares,), log_total = normalised(
                loss._log_tilt(self._values(readout, levels), np)[None]
            )
        is_covered = shares @ shares < 1 / _LEAST_TILTED_DRAWS
        return np.where(is_covered, log_total - np.log(len(shares)), np.nan)

    def _covariance(self, first: Readout, second: Readout, levels: np.ndarray) -> np.ndarray:
        a, b = (self._values(readout, levels) - self.mean(readout) for readout in (first, second))
        return (a * b).mean(keepdims=True)

    def log_evidence(self) -> np.ndarray:
        """By Meng and Wong's bridge between the draws and as many from a matching normal."""
        if self.draws is None or self.faults[0] != Fault.NONE:
            return np.full(1, np.nan)
        (log_density, data, _), u = self._density, self._u
        centre, root = u.mean(0), np.linalg.cholesky(np.atleast_2d(np.cov(u.T)))
        constant = np.log(np.diag(root)).sum() + len(root) * np.log(2 * np.pi) / 2
        z = np.random.default_rng([self._seed, 1]).standard_normal(u.shape)
        heights = Mapped(_at_a_point(log_density), "a posterior")(data, centre + z @ root.T)
        proposed = np.nan_to_num(heights, nan=-np.inf) + (z * z).sum(1) / 2 + constant
        z = np.linalg.solve(root, (u - centre).T)
        drawn = self.draws.heights.ravel() + (z * z).sum(0) / 2 + constant
        log_total = np.median(drawn)
        for _ in range(_BRIDGE_ROUNDS):
            above = np.exp(-np.logaddexp(0, log_total - proposed)).mean()
            below = np.exp(-np.logaddexp(0, drawn - log_total)).mean()
            log_total += np.log(above / below)
        return np.full(1, log_total)


@shared
def _at_a_point(log_density: Callable[..., Any]) -> Callable[..., Any]:
    return lambda data, _, u: log_density(data, u)
