"""The seeded runner: every bootstrap makes its draws through it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from ifepanel._core.checks import check_integer, make_rng
from ifepanel._core.parallel import batches, check_parallel_options, parallel_map
from ifepanel._core.typing import DEFAULT_SEED, Seed

Output = TypeVar("Output")

MOST_DRAWS = 1_000_000


class Batch(NamedTuple):
    """Some consecutive draws, with a random stream of their own."""

    draws: slice
    seed: np.random.SeedSequence

    @property
    def size(self) -> int:
        return int(self.draws.stop - self.draws.start)


class EarlierSeed(NamedTuple):
    """As ``rng``, repeats the draws of an earlier run."""

    value: int


@dataclass(frozen=True)
class Run:
    """The seed, the workers and the progress bar of one call."""

    seed: int = DEFAULT_SEED
    n_jobs: int | None = None
    progress: bool | None = None

    @classmethod
    def read(
        cls, rng: Seed | EarlierSeed, n_jobs: int | None, progress: bool | None
    ) -> "Run":
        check_parallel_options(n_jobs, progress)
        if isinstance(rng, EarlierSeed):
            return cls(rng.value, n_jobs, progress)
        return cls(int(make_rng(rng).integers(2**63)), n_jobs, progress)

    def draw(
        self, function: Callable[[Batch], Output], reps: int, size: int, label: str
    ) -> list[Output]:
        """Make ``reps`` draws in batches of ``size``, the same for any workers."""
        tasks = [
            Batch(draws, np.random.SeedSequence(self.seed, spawn_key=(number,)))
            for number, draws in enumerate(batches(reps, size))
        ]
        return parallel_map(
            function,
            tasks,
            n_jobs=self.n_jobs,
            progress=self.progress,
            description=label,
            sizes=[task.size for task in tasks],
        )


def check_reps(reps: object, least: int, option: str = "reps") -> int:
    """The number of draws."""
    count = check_integer(option, reps, least)
    if count > MOST_DRAWS:
        raise ValueError(
            f"{option}={count:,} is above the limit of {MOST_DRAWS:,} draws."
        )
    return count
