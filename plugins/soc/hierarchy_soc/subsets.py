"""The best subsets of measurements, by branch and bound.

Give measurement i the row a_i = (its drift, its gain), in units of its own error. A set S then
has the information matrix diag(I, 0) + sum of a_i a_i' over S. Its Schur complement Q on the
inputs sets the loss: the worst case is 1 / (2 lambda_min(Q)) and the average trace(Q^-1) / 2.
The search maximises the merit, 1 / (2 loss).

For any positive semidefinite V, suitably normalised, the merit of S is at most
trace(V_dd) + sum of a_i' V a_i over S. That is linear in the choice, so the best completion of a
node is found by sorting. V comes from a few steps toward the best fractional choice. It need not
be optimal for the bound to hold. Nodes are handled in batches, as stacks of small matrices.

Where that bound is too weak to pay its way, the sieve finishes the search.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from hierarchy_core.toolkit import Array
from hierarchy_soc.sieve import sift

_BATCH = 256
# The sieve gets through about this many sets in the time of one node, after a start that is
# worth _SIEVE_START nodes. Branching gives way to it after a fifth of the time that it would take.
_SETS_PER_NODE, _SIEVE_START = 10_000, 5_000
# How sharply V picks out the weakest direction, in successive rounds on a node.
_POWERS = (1, 2, 2, 4, 4, 8)
_TIE = 1 + 1e-10


class _Nodes(NamedTuple):
    """A row for each node: the measurements taken, those still open, and fractions of these."""

    taken: Any
    open: Any
    shares: Array

    def where(self, keep: Any) -> "_Nodes":
        return _Nodes(*(part[keep] for part in self))


class Search:
    """The search for the ``count`` best sets of ``size`` rows that are not singular."""

    def __init__(self, gain: Array, drift: Array, size: int, count: int, average: bool) -> None:
        self.size, self.count, self.average = size, count, average
        self.nd = drift.shape[1]
        self.rows = np.hstack([drift, gain / np.linalg.norm(gain, 2)])
        self.prior = np.eye(self.nd, self.rows.shape[1])
        self.products = np.einsum("ij,ik->ijk", self.rows, self.rows).reshape(len(gain), -1)
        self.best: dict[tuple[int, ...], float] = {}
        # What a set must beat. At first, the rounding error of a singular one.
        self.threshold = 1e-24

    def run(self, max_nodes: int) -> bool:
        """Fill ``best``, best first, and return whether the search was completed."""
        everything = np.ones((1, len(self.rows)), dtype=bool)
        stack = [_Nodes(~everything, everything, everything * self.size / everything.size)]
        sieve_cost = _SIEVE_START + math.comb(len(self.rows), self.size) // _SETS_PER_NODE
        handover = max_nodes - sieve_cost // 5
        while stack and max_nodes > 0:
            if sieve_cost < max_nodes <= handover:
                return self._sift(max_nodes - sieve_cost)
            nodes = stack.pop()
            if len(nodes.taken) > _BATCH:
                stack.append(nodes.where(slice(_BATCH, None)))
                nodes = nodes.where(slice(_BATCH))
            max_nodes -= len(nodes.taken)
            nodes = self._promising(self._unfinished(nodes))
            for power in _POWERS:
                nodes = self._unfinished(self._tighten(nodes, power))
            if len(nodes.taken):
                stack.append(self._branch(nodes))
        return not stack

    def _sift(self, max_nodes: int) -> bool:
        """Try each set that passes the sieve. The average's merit is below the worst case's."""
        everything = np.ones((1, len(self.rows)), dtype=bool)
        _, scores = self._scores(_Nodes(everything, ~everything, 0.0 * everything), 1)
        order = np.argsort(scores[0])
        drift, gain = np.hsplit(self.rows[order], [self.nd])
        for passed in sift(gain, drift, self.size, self.threshold):
            if (max_nodes := max_nodes - len(passed)) < 0:
                return False
            for first in range(0, len(passed), _BATCH):
                chosen = order[passed[first : first + _BATCH], None] == np.arange(len(order))
                self._record(chosen.any(axis=1))
        return True

    def _wanted(self, nodes: _Nodes) -> Any:
        return self.size - nodes.taken.sum(axis=1)

    def _unfinished(self, nodes: _Nodes) -> _Nodes:
        """Record the nodes that have one completion left, and return the others."""
        wanted = self._wanted(nodes)
        done = (wanted == 0) | (wanted == nodes.open.sum(axis=1))
        if not done.any():
            return nodes
        self._record((nodes.taken | nodes.open & (wanted > 0)[:, None])[done])
        return nodes.where(~done)

    def _spectrum(self, chosen: Any) -> Array:
        """Return the eigenvalues of each Q, rising. Factoring the rows keeps small ones exact."""
        rows = self.rows * chosen[:, :, None]
        prior = np.broadcast_to(self.prior, (len(rows), *self.prior.shape))
        root: Any = np.linalg.qr(np.concatenate([rows, prior], axis=1), mode="r")
        return np.linalg.svd(root[:, self.nd :, self.nd :], compute_uv=False)[:, ::-1] ** 2

    def _merit(self, spectrum: Array) -> Array:
        return 1 / (1 / (spectrum + 1e-300)).sum(axis=1) if self.average else spectrum[:, 0]

    def _record(self, sets: Any) -> None:
        merits = self._merit(self._spectrum(sets))
        better = np.flatnonzero(merits > self.threshold)
        found = {tuple(np.flatnonzero(sets[k]).tolist()): float(merits[k]) for k in better}
        ranked = sorted((self.best | found).items(), key=lambda each: (-each[1], each[0]))
        self.best = dict(ranked[: self.count])
        if len(self.best) == self.count:
            self.threshold = min(self.best.values()) * _TIE

    def _promising(self, nodes: _Nodes) -> _Nodes:
        """Drop the nodes that fail by monotonicity or by interlacing (Kariwala and Cao)."""
        # No subset beats the whole, and k more rows lift at most k eigenvalues.
        nodes = nodes.where(self._merit(self._spectrum(nodes.taken | nodes.open)) > self.threshold)
        wanted = self._wanted(nodes)
        keep = wanted >= self.rows.shape[1] - self.nd
        spectrum = self._spectrum(nodes.taken[~keep])
        keep[~keep] = spectrum[np.arange(len(spectrum)), wanted[~keep]] > self.threshold
        return nodes.where(keep)

    def _scores(self, nodes: _Nodes, power: int) -> tuple[Array, Array]:
        """Return trace(V_dd) and each a_i' V a_i, for a V suited to the fractional choice."""
        width, nd = self.rows.shape[1], self.nd
        weights = nodes.taken + nodes.open * nodes.shares
        information = (weights @ self.products).reshape(
            -1, width, width
        ) + self.prior.T @ self.prior
        information = information * (1 + 1e-13 * np.eye(width)) + 1e-30 * np.eye(width)
        response = np.linalg.inv(information)[:, :, nd:]
        if self.average:
            factor = response / np.trace(response[:, nd:], axis1=1, axis2=2)[:, None, None]
        else:
            values, vectors = np.linalg.eigh(response[:, nd:])
            emphasis = np.abs(values / values[:, -1:]) ** ((power - 1) / 2)
            factor = response @ (vectors * emphasis[:, None, :])
            factor /= np.linalg.norm(factor[:, nd:], axis=(1, 2))[:, None, None]
        return (factor[:, :nd] ** 2).sum(axis=(1, 2)), ((self.rows @ factor) ** 2).sum(axis=2)

    def _tighten(self, nodes: _Nodes, power: int) -> _Nodes:
        """Bound each node, settle the measurements that the bound decides, and improve V."""
        if not len(nodes.taken):
            return nodes
        base, scores = self._scores(nodes, power)
        wanted, each = self._wanted(nodes), np.arange(len(scores))
        offered = np.where(nodes.open, scores, -1)
        order = np.argsort(-offered, axis=1)
        top = np.argsort(order, axis=1) < wanted[:, None]
        bound = base + (scores * (nodes.taken | top)).sum(axis=1)
        margin = (bound * (1 + 1e-12) - self.threshold)[:, None]
        last_in, first_out = (offered[each, order[each, wanted - k]][:, None] for k in (1, 0))
        needed = top & (scores - first_out > margin)
        undecided = nodes.open & ~needed & (top | (last_in - scores <= margin))

        shares = undecided * (nodes.shares * (scores / bound[:, None]) ** (0.7 / power**0.5) + 1e-9)
        total = (wanted - needed.sum(axis=1))[:, None]
        for _ in range(3):
            shares = np.minimum(1, shares * total / (shares.sum(axis=1, keepdims=True) + 1e-300))
        return _Nodes(nodes.taken | needed, undecided, shares).where(margin[:, 0] > 0)

    def _branch(self, nodes: _Nodes) -> _Nodes:
        """Try each node's rounded choice, then split it on its most favoured measurement."""
        rank = np.argsort(np.argsort(np.where(nodes.open, -nodes.shares, 1), axis=1), axis=1)
        self._record(nodes.taken | (rank < self._wanted(nodes)[:, None]))
        favoured = rank == 0
        return _Nodes(
            np.concatenate([nodes.taken | favoured, nodes.taken]),
            np.tile(nodes.open & ~favoured, (2, 1)),
            np.tile(nodes.shares, (2, 1)),
        )
