"""Writing a model down as a tape for the core.

Components state their moments as sums of products of nodes, in whole arrays at a time. The core
then gives values and exact derivatives, so no component differentiates anything by hand.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from earndyn import _core
from earndyn.support.arrays import Array, Floats, Ints
from earndyn.support.errors import EarndynError
from earndyn.support.limits import MAX_TERMS, require_at_most

Nodes = Ints
ONE, ZERO = -1, -2
_SUM = int(_core.Transform.SUM)
_EXP = int(_core.Transform.EXP)
_POWER = int(_core.Transform.POWER)
_LOG = int(_core.Transform.LOG)
_MAX_FACTORS = _core.MAX_FACTORS
_SMALLER = "Use wider age groups, min_age, order=2 or a simpler model."


def require_room(n_terms: int) -> None:
    require_at_most(n_terms, MAX_TERMS, "terms in the model's moments", _SMALLER)


@dataclass(frozen=True)
class Terms:
    """scale * the product of factors, for `node`. With first < last, also times those shares."""

    node: Ints
    factors: Ints  # Terms by _MAX_FACTORS.
    scale: Floats
    first: Ints
    last: Ints

    @classmethod
    def of(
        cls,
        node: ArrayLike,
        factors: Sequence[ArrayLike],
        scale: ArrayLike = 1.0,
        first: ArrayLike = 0,
        last: ArrayLike = 0,
    ) -> "Terms":
        """The arguments are broadcast together. Terms that are zero are left out."""
        if len(factors) > _MAX_FACTORS:
            raise ValueError(
                f"A term has at most {_MAX_FACTORS} factors, not {len(factors)}. Multiply some "
                "of them first, with Program.product."
            )
        shape = np.broadcast_shapes(*map(np.shape, (node, scale, first, last, *factors)))
        require_room(int(np.prod(shape)))
        table = np.full((*shape, _MAX_FACTORS + 3), ONE, dtype=np.int32)
        alive = np.broadcast_to(np.not_equal(scale, 0), shape)
        for column, factor in enumerate(factors):
            table[..., column] = factor
            alive = alive & np.not_equal(factor, ZERO)
        table[..., -3] = node
        table[..., -2] = first
        table[..., -1] = last
        table = table.reshape(-1, _MAX_FACTORS + 3)
        scales = np.broadcast_to(np.asarray(scale, dtype=float), shape).ravel()
        if not alive.all():
            table = table[alive.ravel()]
            scales = scales[alive.ravel()]
        return cls(table[:, -3], table[:, :_MAX_FACTORS], scales, table[:, -2], table[:, -1])


@dataclass(frozen=True)
class Substitution:
    """A change of coordinates: nodes that stand in for a program's parameters and then its units.

    The parameters of `program` are the new coordinates, and must be its first nodes.
    """

    program: "Program"
    nodes: Nodes

    @classmethod
    def identity(cls, n_parameters: int, n_units: int) -> "Substitution":
        program = Program()
        nodes = [program.new_parameter() for _ in range(n_parameters)]
        return cls(program, np.array(nodes + [ONE] * n_units))


class Program:
    def __init__(self) -> None:
        self.size = 0
        self.parameters: list[int] = []
        self.units: list[int] = []
        self._terms: list[Terms] = []
        self._transforms: list[tuple[Nodes, int, ArrayLike]] = []

    @property
    def n_terms(self) -> int:
        return sum(len(terms.node) for terms in self._terms)

    def _reserve(self, count: int) -> Nodes:
        self.size += count
        return np.arange(self.size - count, self.size)

    def new_parameter(self) -> int:
        self.parameters.append(self.size)
        self.size += 1
        return self.size - 1

    def new_unit(self) -> int:
        """A node that is one by normalisation, and that a substitution may set free."""
        self.units.append(self.size)
        self.size += 1
        return self.size - 1

    def collect(self, count: int, terms: Sequence[Terms]) -> Nodes:
        """`count` new nodes, which the terms number from zero."""
        offset = self.size
        nodes = self._reserve(count)
        self._terms += [Terms(t.node + offset, t.factors, t.scale, t.first, t.last) for t in terms]
        return nodes

    def total(self, *factors: ArrayLike, scale: ArrayLike = 1.0, axes: int = 1) -> Nodes:
        """The broadcast product, summed over the last `axes` axes.

        An empty sum is ZERO and a lone factor is itself, so sparsity carries through.
        """
        shape = np.broadcast_shapes(np.shape(scale), *map(np.shape, factors))
        shape = shape[: len(shape) - axes]
        count = int(np.prod(shape))
        terms = Terms.of(np.arange(count).reshape(shape + (1,) * axes), factors, scale)
        sizes = np.bincount(terms.node, minlength=count)
        lone = (
            (sizes[terms.node] == 1) & (terms.scale == 1) & ((terms.factors >= 0).sum(axis=1) <= 1)
        )
        nodes = np.full(count, ZERO)
        nodes[terms.node[lone]] = terms.factors[lone].max(axis=1, initial=ONE)
        sizes[terms.node[lone]] = 0
        if len(fresh := np.flatnonzero(sizes)):
            nodes[fresh] = self._reserve(len(fresh))
            rest = ~lone
            self._terms.append(
                Terms(
                    nodes[terms.node[rest]],
                    terms.factors[rest],
                    terms.scale[rest],
                    terms.first[rest],
                    terms.last[rest],
                )
            )
        return nodes.reshape(shape)

    def product(self, *factors: ArrayLike, scale: ArrayLike = 1.0) -> Nodes:
        return self.total(*factors, scale=scale, axes=0)

    def constant(self, values: ArrayLike) -> Nodes:
        return self.product(scale=values)

    def add(self, *addends: ArrayLike, scale: ArrayLike = 1.0) -> Nodes:
        """`scale` has one entry for each addend."""
        return self.total(np.stack(np.broadcast_arrays(*addends), axis=-1), scale=scale)

    def _transformed(self, nodes: ArrayLike, kind: int, exponent: ArrayLike) -> Nodes:
        shape = np.broadcast_shapes(np.shape(nodes), np.shape(exponent))
        count = int(np.prod(shape))
        result = self.collect(count, [Terms.of(np.arange(count).reshape(shape), [nodes])])
        self._transforms.append((result.copy(), kind, np.broadcast_to(exponent, shape).ravel()))
        return result.reshape(shape)

    def exp(self, nodes: ArrayLike) -> Nodes:
        return self._transformed(nodes, _EXP, 1.0)

    def log(self, nodes: ArrayLike) -> Nodes:
        return np.where(np.equal(nodes, ONE), ZERO, self._transformed(nodes, _LOG, 1.0))

    def power(self, nodes: ArrayLike, exponent: ArrayLike) -> Nodes:
        plain = np.equal(nodes, ONE) | np.equal(exponent, 0)
        return np.where(plain, ONE, self._transformed(nodes, _POWER, exponent))

    def write(
        self, outputs: Nodes, n_shares: int = 0, substitution: Substitution | None = None
    ) -> "Tape":
        """Puts the parameters first, as the core wants, and the substitution straight after."""
        if substitution is None:
            substitution = Substitution.identity(len(self.parameters), len(self.units))
        head = copy.copy(substitution.program)
        head._terms = list(head._terms)
        n_parameters = len(head.parameters)
        one, zero = head.collect(2, [Terms.of([0], [])])
        # The table ends with the places of ZERO and ONE, which index it from the back.
        place = np.zeros(self.size + 2, dtype=np.int32)
        is_node = np.ones(self.size, dtype=bool)
        inputs = self.parameters + self.units
        is_node[inputs] = False
        place[: self.size] = head.size + np.cumsum(is_node) - 1
        place[inputs] = np.where(substitution.nodes == ZERO, zero, substitution.nodes)
        place[ZERO] = zero
        place[ONE] = ONE
        n_nodes = head.size + int(is_node.sum())
        transform = np.full(n_nodes, _SUM, dtype=np.int32)
        exponent = np.ones(n_nodes)
        for nodes, kind, power in [
            *head._transforms,
            *((place[n], k, p) for n, k, p in self._transforms),
        ]:
            transform[nodes] = kind
            exponent[nodes] = power
        require_room(self.n_terms)
        moved = [
            Terms(place[t.node], place[t.factors], t.scale, t.first, t.last) for t in self._terms
        ]
        terms = [
            np.concatenate([getattr(t, name) for t in head._terms + moved])
            for name in ("node", "scale", "factors", "first", "last")
        ]
        results = np.where(place[outputs] == ONE, one, place[outputs]).ravel()
        return Tape(
            n_parameters,
            n_shares,
            (transform[n_parameters:], exponent[n_parameters:], *terms, results),
        )


class Tape:
    """A written program. It pickles as its arrays, and is compiled where it is used."""

    def __init__(self, n_parameters: int, n_shares: int, arrays: tuple[Array, ...]) -> None:
        self.arguments = (n_parameters, n_shares, arrays)
        try:
            self.core = _core.Tape(n_parameters, n_shares, *arrays)
        except OverflowError:
            raise EarndynError(
                "The derivatives of the model's moments pass the limit of 100 million steps. "
                + _SMALLER
            ) from None

    def __reduce__(self) -> tuple[type, tuple[int, int, tuple[Array, ...]]]:
        return Tape, self.arguments

    @property
    def n_terms(self) -> int:
        return len(self.arguments[2][2])

    def values(self, points: Floats) -> Floats:
        """Evaluate a tape that has no shares at one point, or at each row of a matrix."""
        evaluator = self.evaluator()
        return evaluator.values(points) if points.ndim == 1 else evaluator.values_at_each(points)

    def evaluator(self, shares: Floats | None = None) -> _core.Evaluator:
        return _core.Evaluator(self.core, np.zeros(0) if shares is None else shares)
