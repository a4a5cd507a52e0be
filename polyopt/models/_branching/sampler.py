"""Draw whole molecules by Monte Carlo, and measure their size, branching and radius of gyration.

A molecule is a tree of linear segments, rooted at a random monomer unit of the product. Thousands of trees grow
side by side, one layer of segments at a time, so every step is an array operation.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from polyopt.arrays import Floats, Indices, Mask, seeded, whole_number
from polyopt.errors import InputError, SolveError
from polyopt.models._branching.averages import averages_block
from polyopt.models._branching.train import Train, conversions
from polyopt.process.process import Process, require_process
from polyopt.process.scenario import Conditions, read_conditions

BATCH = 5_000  # molecules that grow side by side
MOST_SEGMENTS = 10_000_000  # in a batch: this bounds the memory that a gel can take


def sample_molecules(
    process: Process, count: int = 100_000, conditions: Conditions | None = None, *, seed: int = 0
) -> pd.DataFrame:
    """Draw molecules from the product of a train of tanks.

    Molecules are drawn by weight. So a histogram of `M` is the weight distribution, Mw is the mean of `M`,
    Mn is its harmonic mean, and the product's branching density is the mean of `rho`. docs/models/branching.md has
    the method.

    Args:
        process: A model that `branching` has made.
        count: How many to draw.
        conditions: Other values for its constants, such as a fit's `conditions()`.
        seed: The same seed and arguments give the same table.

    Returns:
        A row for each molecule: its monomer units `P` (a continuous number), molar mass `M` in g/mol, number of
        `branches`, branching density `rho`, unperturbed mean-square radius of gyration `Rg2`, in units in which a
        linear chain has P / 6, and the ratio `g` of `Rg2` to that.

    Raises:
        InputError: If an argument is wrong, or Pw is known to diverge.
        SolveError: If a molecule grows without end.

    Examples:
        One tank has rho = Cb x / (1 - x), here 0.005:

        >>> sample = po.models.sample_molecules(po.models.branching(tanks=1, conversion=0.2, Cb=0.02), 20_000)
        >>> print(round(sample["rho"].mean(), 3))
        0.005
    """
    count, rng = whole_number(count, "count", most=100_000_000), seeded(seed)
    train = getattr(require_process(process).model, "train", None)
    if not isinstance(train, Train):
        raise InputError(f"sample_molecules needs a model from po.models.branching, but got {process.model.name}.")
    changes: dict[str, Any] = {q.name: value for q, value in read_conditions(process, conditions, "conditions").items()}
    for name in changes.keys() - vars(train).keys():
        raise InputError(f"conditions: {name!r} follows from the constants. Leave it out.")
    train = replace(train, **changes)
    if train.Cs == 0:
        averages_block(train)  # refuses a diverging Pw, which a sample's finite mean would hide
    batches = [_Forest(train, rng, min(BATCH, count - done)).measure() for done in range(0, count, BATCH)]
    P, branches, Rg2 = map(np.concatenate, zip(*batches, strict=True))
    columns = {"P": P, "M": train.Mm * P, "branches": branches, "rho": branches / P, "Rg2": Rg2, "g": 6 * Rg2 / P}
    return pd.DataFrame(columns).rename_axis("molecule")


class _Walks(NamedTuple):
    """Walks along chains, each about to cover one segment."""

    parent: Indices  # the segment it starts from, in the layer before
    tank: Indices  # where the chain was born, from 0
    exposure: Floats  # from that birth to the exit
    path: Indices  # its row of `_Forest.entries`
    forward: Mask  # towards the end that grew last

    def at(self, chosen: Indices) -> _Walks:
        """Walks that go on from the end of these segments, along the same chains."""
        return _Walks(chosen, self.tank[chosen], self.exposure[chosen], self.path[chosen], self.forward[chosen])

    def heading(self, forward: bool | Mask) -> _Walks:
        return self._replace(forward=np.full(len(self.parent), forward))


def _joined(*walks: _Walks) -> _Walks:
    return _Walks(*map(np.concatenate, zip(*walks, strict=True)))


class _Forest:
    """A batch of molecules."""

    def __init__(self, train: Train, rng: np.random.Generator, count: int) -> None:
        self.train, self.rng, self.count = train, rng, count
        self.xi = np.array(train.exposures())
        self.x = np.array(conversions(self.xi))
        # For each path through the train, the exposure from entering each tank to the exit.
        self.entries = np.zeros((1, train.tanks))

    def measure(self) -> tuple[Floats, Indices, Floats]:
        """Each molecule's units, branch points and mean-square radius of gyration.

        By Kramers' theorem Rg2 is the integral of n (P - n) / P^2 along all segments, where n units lie beyond
        the point. P is known only at the root, so the integrals of n and n^2 are carried there from the tips.
        """
        layers = self._grow()
        sums = np.zeros((4, len(layers[-1][0])))
        sizes = [self.count, *(len(parent) for parent, _, _ in layers[:-1])]
        for (parent, length, branched), size in zip(reversed(layers), reversed(sizes), strict=True):
            beyond, branches, first, second = sums
            middle = beyond + length / 2
            own = (
                beyond + length,
                branches + branched,
                first + length * middle,
                second + length * (middle**2 + length**2 / 12),
            )
            sums = np.array([np.bincount(parent, values, size) for values in own])
        P, branches, first, second = sums
        return P, branches.astype(np.intp), (P * first - second) / P**2

    def _grow(self) -> list[tuple[Indices, Floats, Mask]]:
        """For each layer, its segments' parents and lengths, and which of them end at a branch point."""
        zeros = np.zeros(self.count, dtype=np.intp)
        last = zeros + self.train.tanks - 1
        roots = self._older(_Walks(np.arange(self.count), last, np.zeros(self.count), zeros, zeros > 0))
        walks, layers, segments = _joined(roots.heading(True), roots.heading(False)), [], 0
        while len(walks.parent):
            segments += len(walks.parent)
            if segments > MOST_SEGMENTS:
                raise SolveError(
                    f"A molecule runs away: a batch of {self.count:,} has passed {MOST_SEGMENTS:,} segments and is "
                    "still growing. The polymer gels, or nearly so. Lower Cb, beta or the conversion, or raise Cs or "
                    "tau."
                )
            length, branched, following = self._step(walks)
            layers.append((walks.parent, length, branched))
            walks = following
        return layers

    def _step(self, walks: _Walks) -> tuple[Floats, Mask, _Walks]:
        """Walk to the next event: the distances, which events are branch points, and the walks that follow."""
        train, rng = self.train, self.rng
        s, y = walks.exposure, (self.x / (1 - self.x))[walks.tank]
        rate = train.tau + train.beta + (train.Cb + train.Cs) * (y + s)
        length = rng.standard_exponential(len(s)) / rate
        pick = rng.random(len(s)) * rate

        def happens(own_rate: float | Floats) -> Mask:
            """Each call takes the next slice of the total rate. What no call takes is a free end."""
            undecided = pick >= 0
            pick[:] -= own_rate
            return undecided & (pick < 0)

        branch = happens(train.Cb * s)
        regrown = happens(train.Cs * s / 2)  # of the two ends at a cut, one is a radical
        combined = happens(train.beta) & walks.forward
        grafted = happens(train.Cb * y) & ~walks.forward
        from_cut = happens(train.Cs * y) & ~walks.forward

        trunks = self._older(walks.at(np.flatnonzero(grafted)))
        stumps = self._older(walks.at(np.flatnonzero(from_cut)))
        following = _joined(
            walks.at(np.flatnonzero(branch)),
            self._younger(walks.at(np.flatnonzero(branch | regrown))),
            walks.at(np.flatnonzero(combined)).heading(False),
            trunks.heading(True),
            trunks.heading(False),
            stumps.heading(rng.random(len(stumps.parent)) < 0.5),
        )
        return length, branch | grafted, following

    def _younger(self, walks: _Walks) -> _Walks:
        """Chains that grew out of these, at any moment of their exposure."""
        exposure = walks.exposure * self.rng.random(len(walks.parent))
        tank = (self.entries[walks.path, 1:] > exposure[:, None]).sum(axis=1)
        return walks._replace(tank=tank, exposure=exposure).heading(True)

    def _older(self, walks: _Walks) -> _Walks:
        """The chains of random units that were present when these were born. From then on they share a path."""
        count = len(walks.parent)
        if not count:
            return walks
        passed = np.arange(self.train.tanks) <= walks.tank[:, None]
        stays = np.where(passed, self.rng.standard_exponential(passed.shape) * self.xi, 0.0)
        earlier = walks.exposure[:, None] + stays[:, ::-1].cumsum(axis=1)[:, ::-1]
        tank = np.searchsorted(self.x, self.rng.random(count) * self.x[walks.tank])
        path = len(self.entries) + np.arange(count)
        self.entries = np.vstack([self.entries, np.where(passed, earlier, self.entries[walks.path])])
        # A unit's age in the tank of its birth is distributed as a whole stay there.
        return walks._replace(tank=tank, exposure=self.entries[path, tank], path=path)
