"""When each row lies, relative to its entity's spells of treatment."""

import numpy as np

from ifepanel._core.cells import Cells
from ifepanel._core.typing import Array

NAMES = ["event_time", "exit_time", "first_period"]


def timing(cells: Cells, treated: Array) -> Array:
    """The (3, n) values of ``NAMES`` in the sorted rows, NaN where there is none.

    Event time is 0 when a spell of treatment starts, and counts back from there through
    the untreated spell before it. Exit time does the same for a return to no treatment.
    Across a gap, the earlier status is taken to last. The first treated period is a
    position among the periods.
    """
    times = cells.calendar("Event time")[cells.periods].astype(float)
    opens = np.diff(cells.entities, prepend=-1) != 0
    starts = opens | (np.diff(treated.astype(int), prepend=-1) != 0)
    spell = starts.cumsum() - 1
    switches = np.append(np.where(opens, np.nan, times)[starts], np.nan)
    since, until = times - switches[spell], times - switches[spell + 1]
    first = np.full(cells.shape[0], np.nan)
    np.fmin.at(first, cells.entities[treated], cells.periods[treated])
    return np.array(
        [
            np.where(treated, since, until),
            np.where(treated, until, since),
            first[cells.entities],
        ]
    )
