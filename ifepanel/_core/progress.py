"""Progress bars, which show once a step has lasted two seconds."""

import warnings
from collections.abc import Iterable, Iterator, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from time import monotonic
from typing import Any, TypeVar

T = TypeVar("T")

_QUIET_SECONDS = 2.0
_WANTED: ContextVar[bool | None] = ContextVar("progress", default=None)


@contextmanager
def showing(progress: bool | None) -> Iterator[None]:
    """Within this, ``steps`` obeys a ``progress`` option; None keeps the outer one."""
    token = _WANTED.set(_WANTED.get() if progress is None else progress)
    try:
        yield
    finally:
        _WANTED.reset(token)


def progress_bar(
    total: int | None, description: str, progress: bool | None, **options: Any
) -> Any:
    with warnings.catch_warnings():
        # Without ipywidgets tqdm warns, then draws a text bar that serves as well.
        warnings.filterwarnings("ignore", message="IProgress not found")
        from tqdm.auto import tqdm
    return tqdm(
        total=total,
        desc=description,
        disable=progress is not None and not progress,
        leave=bool(progress),
        **{"delay": 0 if progress else _QUIET_SECONDS} | options,
    )


def steps(items: Iterable[T], description: str) -> Iterator[T]:
    """The items, counted on a bar if their loop proves long."""
    total = len(items) if isinstance(items, Sized) else None
    began, bar, wanted = monotonic(), None, _WANTED.get()
    try:
        for count, item in enumerate(items):
            if bar is not None:
                bar.update()
            elif wanted is not False and monotonic() - began > _QUIET_SECONDS:
                bar = progress_bar(total, description, None, delay=0, initial=count)
            yield item
    finally:
        if bar is not None:
            bar.close()
