"""A level's unknowns as one rank numbers them: its own, and then its ghosts."""

from collections.abc import Iterator
from itertools import count
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from ....forks import cached_property
from ....native.kernels import Integers
from ....ranks import Halo, Lengths
from ....space import LOCAL, Space

T = TypeVar("T", bound=np.generic)

#: Ranks are merged until each has about this many unknowns. With fewer, messages outlast the work.
FEW = 4000


class Unknowns:
    """Rank k owns those from starts[k] up to starts[k + 1]. `ghosts` are global numbers.

    Values can be exchanged only if those are in order, as `reaching` leaves them the first time.
    Whatever involves other ranks is collective, and first hears of any rank's failure.
    """

    def __init__(self, space: Space, starts: Integers, ghosts: Integers | None = None) -> None:
        self.space, self.starts = space, starts
        self.ghosts = starts[:0] if ghosts is None else ghosts
        self.first, end = map(int, starts[space.ranks.rank : space.ranks.rank + 2])
        self.own, self.total = end - self.first, int(starts[-1])
        self.width = self.own + len(self.ghosts)
        self.alone = len(starts) == 2

    @classmethod
    def counted(cls, own: int, space: Space = LOCAL) -> "Unknowns":
        return cls(space, np.cumsum([0, *space.ranks.gather(own)]))

    @cached_property
    def halo(self) -> Halo:
        return self.space.ranks.halo(self.starts, self.ghosts)

    @property
    def shared(self) -> Integers:
        """The own unknowns that are other ranks' ghosts, neighbour by neighbour."""
        return self.ghosts if self.alone else self.halo.shared

    @property
    def on_one_rank(self) -> bool:
        return int(np.count_nonzero(np.diff(self.starts))) <= 1

    def owners(self, numbers: Integers) -> Integers:
        return np.searchsorted(self.starts, numbers, "right") - 1

    def numbers(self, local: Integers) -> Integers:
        """Return the global numbers of these."""
        numbers, foreign = local.astype(np.int64) + self.first, local >= self.own
        numbers[foreign] = self.ghosts[local[foreign] - self.own]
        return numbers

    def local(self, numbers: Integers) -> Integers:
        """Return the local numbers of these. Here and in `reaching`, −1 stands for no unknown."""
        if self.alone:
            return numbers.astype(np.int32, copy=False)
        local, foreign = (numbers - self.first).astype(np.int32, copy=False), self._foreign(numbers)
        order = np.argsort(self.ghosts)
        local[foreign] = self.own + order[np.searchsorted(self.ghosts[order], numbers[foreign])]
        local[numbers < 0] = -1
        return local

    def reaching(self, numbers: Integers) -> "Unknowns":
        """Return the same unknowns, with further ghosts for these. Local numbers stay valid."""
        if self.alone:
            return self
        further = np.setdiff1d(numbers[self._foreign(numbers)], self.ghosts)
        return Unknowns(self.space, self.starts, np.concatenate([self.ghosts, further]))

    def without_ghosts(self) -> "Unknowns":
        return Unknowns(self.space, self.starts)

    def _foreign(self, numbers: Integers) -> Integers:
        """Return the places of those that are other ranks'."""
        places = np.flatnonzero((numbers < self.first) | (numbers >= self.first + self.own))
        return places[numbers[places] >= 0]

    def times(self, size: int) -> "Unknowns":
        """Take each of these as a node, and return the nodes' unknowns."""
        ghosts = size * self.ghosts[:, None] + np.arange(size)
        return Unknowns(self.space, size * self.starts, ghosts.ravel())

    def on_fewer_ranks(self) -> "Unknowns":
        """Let the first of each run of ranks that have `FEW` between them take over the rest."""
        sizes = np.diff(self.starts)
        holders = np.flatnonzero(sizes)
        middles = self.starts[holders] + sizes[holders] // 2
        runs = (middles * (max(self.total // FEW, 1) / self.total)).astype(int)
        leaders = np.unique(runs, return_index=True)[1]
        merged = np.zeros_like(sizes)
        merged[holders[leaders]] = np.add.reduceat(sizes[holders], leaders)
        return Unknowns(self.space, np.cumsum([0, *merged]))

    def swap(
        self, values: NDArray[T], *, backwards: bool = False, lengths: Lengths | None = None
    ) -> NDArray[T]:
        """Exchange values with the neighbours, as `Halo.start` does."""
        if self.alone:
            return values  # there are none
        halo = self.halo
        self.space.sums([])  # or a rank that has failed would keep its neighbours waiting
        return halo.start(values, backwards=backwards, lengths=lengths)()

    def extended(self, v: NDArray[T]) -> NDArray[T]:
        """Return the own unknowns' values, followed by the ghosts'."""
        return v if self.alone else np.concatenate([v, self.swap(v[self.shared])])

    def refresh(self, v: NDArray[T]) -> None:
        """Bring the ghosts' values in an extended vector up to date."""
        v[self.own :] = self.swap(v[self.shared])

    def collected(self, v: NDArray[T], combine: np.ufunc = np.add) -> NDArray[T]:
        """Combine the ghosts' values with their owners', in place, and return the own ones."""
        combine.at(v, self.shared, self.swap(v[self.own :], backwards=True))
        return v[: self.own]

    def handed_over(self, v: NDArray[T], new: "Unknowns") -> NDArray[T]:
        """Return the values of the `new` own unknowns, given those of ours."""
        if np.array_equal(self.starts, new.starts):
            return v
        numbers = new.first + np.arange(new.own)
        source = self.without_ghosts().reaching(numbers)
        return source.extended(v)[source.local(numbers)]

    def turns(self) -> Iterator[bool]:
        """Tell for each turn whether it is this rank's. It has one, and no neighbour has that."""
        if self.alone:
            return iter([True])
        turns: list[int] = []
        for rank, neighbours in enumerate(self.space.ranks.gather(self.halo.neighbours)):
            taken = {turns[other] for other in neighbours if other < rank}
            turns.append(next(turn for turn in count() if turn not in taken))
        return (turn == turns[self.space.ranks.rank] for turn in range(max(turns) + 1))
