"""A sum over rows, in which each row has its own parameters: a few *linear predictors*.

A row's term is differentiated in its predictors alone, by the circuits that any fit uses. The
chain rule then makes the gradient and the Hessian out of matrix products, so nothing that is
traced depends on the number of coefficients.
"""

from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from jaxlife._estimators.base import Sum
from jaxlife._families.model import Model
from jaxlife._programs.interpreter import CACHED_ELEMENTS
from jaxlife._programs.jets import pairs
from jaxlife._programs.mapping import take_rows
from jaxlife._programs.routines import canonical
from jaxlife._solve.newton import Expansion
from jaxlife._solve.objective import Part
from jaxlife._solve.row_jets import RowJets

_LONGEST_PIECE = CACHED_ELEMENTS
_LARGEST_TABLE = 1 << 17  # elements, which stay in the cache while many lanes use them
_CERTAIN = 1e-7  # a row whose log-probability is within this of 0
_NO_ROWS = 1e-6  # bases are of size 1, so one row adds far more than this to their products


class Predictor(NamedTuple):
    """It is `coordinates @ basis + offset`, for its own stretch of the coordinates."""

    basis: np.ndarray
    """By coordinate and row."""
    offset: np.ndarray | None = None
    is_constant: bool = False
    """Whether its basis is one row of ones, with no offset."""

    def at(self, coordinates: np.ndarray) -> np.ndarray:
        """By lane and row, from the lanes' coordinates. A constant has one column."""
        if self.is_constant:
            return coordinates
        found = coordinates @ self.basis
        return found if self.offset is None else np.add(found, self.offset, out=found)

    def take(self, rows: Any) -> "Predictor":
        offset = None if self.offset is None else self.offset[rows]
        return Predictor(self.basis.take(rows, 1), offset, self.is_constant)


class _Piece:
    """One term, at some rows that are few enough to stay in the cache."""

    def __init__(
        self, part: Part, jets: RowJets, rows: np.ndarray, predictors: Sequence[Predictor]
    ) -> None:
        self.term = part.form.term
        is_whole = len(rows) == part.weight.shape[1]
        weight, *columns = (x if is_whole else x.take(rows, 1) for x in (part.weight, *part.row))
        self.rows, self.jets, self.weight = rows, jets, np.asarray(weight, float)
        self.columns = jets.prepared(columns)
        self.predictors = [predictor.take(rows) for predictor in predictors]
        self._tables: dict[tuple[int, int], np.ndarray] = {}

    def curvature(self, i: int, j: int, weights: np.ndarray) -> np.ndarray:
        """The weighted products of two predictors' bases, by lane."""
        first, second = self.predictors[i].basis, self.predictors[j].basis
        if self.predictors[j].is_constant:
            return (weights @ first.T)[:, :, None]
        if self.predictors[i].is_constant:
            return (weights @ second.T)[:, None]
        if len(weights) == 1 or len(first) * second.size > _LARGEST_TABLE:
            return (weights[:, None] * first) @ second.T
        if (i, j) not in self._tables:
            self._tables[i, j] = (first[:, None] * second).reshape(-1, len(self.rows)).T.copy()
        return (weights @ self._tables[i, j]).reshape(-1, len(first), len(second))


class LinearSums:
    """The sums' arrays are by sample and row. All samples have the same predictors.

    `samples` is how many there are in all the work that this is part of.
    """

    def __init__(
        self,
        model: Model,
        fixed: np.ndarray,
        predictors: Sequence[Predictor],
        sums: list[Sum],
        samples: int = 1,
    ) -> None:
        self._known = list(canonical(fixed).reshape(-1, 1, 1))
        ends = [0, *accumulate(len(predictor.basis) for predictor in predictors)]
        self._stretches = [slice(*pair) for pair in pairwise(ends)]
        self.row_count = predictors[0].basis.shape[1]
        self._pieces = []
        for part in map(Part.of, sums):
            used = np.flatnonzero(part.weight.any(0))
            jets = RowJets(model, part.form, samples * len(used))
            for first in range(0, len(used), _LONGEST_PIECE):
                self._pieces.append(
                    _Piece(part, jets, used[first : first + _LONGEST_PIECE], predictors)
                )

    def __call__(self, samples: np.ndarray, point: np.ndarray) -> Expansion:
        """For each lane's sample and point. The lanes run along the last axis."""
        (size, lanes), stretches = point.shape, self._stretches
        value, gradient = np.zeros(lanes), np.zeros((lanes, size))
        hessian = np.zeros((lanes, size, size))
        for piece, some, jets in self._jets(samples, point.T):
            value[some] += jets[0].sum(1)
            for stretch, predictor, slopes in zip(stretches, piece.predictors, jets[1:]):
                gradient[some, stretch] += slopes @ predictor.basis.T
            for (i, j), entry in zip(pairs(len(stretches)), jets[1 + len(stretches) :]):
                hessian[some, stretches[i], stretches[j]] += piece.curvature(i, j, entry)
        for i, j in pairs(len(stretches)):
            if i != j:
                hessian[:, stretches[j], stretches[i]] = hessian[:, stretches[i], stretches[j]].mT
        fields: Any = value, gradient.T.copy(), hessian.transpose(1, 2, 0).copy()
        return Expansion(*fields)

    def slopes(self, point: np.ndarray) -> np.ndarray:
        """For the first sample, each row's share of the gradient: by row and coordinate."""
        found = np.zeros((self.row_count, len(point)))
        for piece, _, jets in self._jets(np.zeros(1, int), point[None]):
            for stretch, predictor, slopes in zip(self._stretches, piece.predictors, jets[1:]):
                found[piece.rows, stretch] += (slopes * predictor.basis).T
        return found

    def is_separated(self, sample: int, point: np.ndarray) -> bool:
        """Whether some coordinates move only rows whose outcomes have been made certain.

        The likelihood is then flat because it has all but reached its supremum, far along them.
        """
        products = [np.zeros((2, s.stop - s.start, s.stop - s.start)) for s in self._stretches]
        for piece, _, jets in self._jets(np.array([sample]), point[None]):
            weight = np.abs(take_rows([piece.weight], np.array([sample]))[0][0])
            every, in_doubt = weight > 0, np.abs(jets[0, 0]) > _CERTAIN * weight
            for total, predictor in zip(products, piece.predictors):
                total += [predictor.basis * rows @ predictor.basis.T for rows in (every, in_doubt)]
        ranks = (np.linalg.matrix_rank(total, _NO_ROWS, hermitian=True) for total in products)
        return any(in_doubt < every for every, in_doubt in ranks)

    def total_weights(self, samples: np.ndarray) -> np.ndarray:
        totals = (np.abs(take_rows([piece.weight], samples)[0]).sum(1) for piece in self._pieces)
        return sum(totals, np.zeros(len(samples)))

    def has(self, term: Any) -> bool:
        return any(piece.term is term for piece in self._pieces)

    def places(self, term: Any, samples: np.ndarray, points: np.ndarray) -> list[np.ndarray]:
        """By lane and row of one term: the predictors, on a last axis; the time; and the weight."""
        found = []
        for piece in (piece for piece in self._pieces if piece.term is term):
            predicted = [p.at(points[:, s]) for p, s in zip(piece.predictors, self._stretches)]
            own = take_rows([piece.columns[0], piece.weight], samples)
            *predicted, x, weight = np.broadcast_arrays(*predicted, *own)
            found.append((np.stack(predicted, -1), x, weight))
        return [np.concatenate(parts, 1) for parts in zip(*found)]

    def _jets(self, samples: np.ndarray, points: np.ndarray) -> Iterator[tuple[_Piece, slice, Any]]:
        """Each piece, with some lanes, and their rows' weighted jets."""
        is_every = np.array_equal(samples, np.arange(len(samples)))
        for piece in self._pieces:
            together = max(1, CACHED_ELEMENTS // len(piece.rows))
            for first in range(0, len(samples), together):
                some = slice(first, min(first + together, len(samples)))
                chosen = some if is_every else samples[some]  # a slice copies nothing
                weight, *columns = (
                    x if len(x) == 1 else x[chosen] for x in (piece.weight, *piece.columns)
                )
                predicted = [
                    canonical(predictor.at(points[some, stretch]))
                    for predictor, stretch in zip(piece.predictors, self._stretches)
                ]
                inputs = [*predicted, *self._known, *columns]
                yield piece, some, piece.jets(inputs, weight)
