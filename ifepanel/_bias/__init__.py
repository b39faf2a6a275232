"""Bias corrections: one module each, and the table of their names."""

from typing import Any

from ifepanel._bias.bai import Bai
from ifepanel._bias.base import Correction
from ifepanel._bias.dynamic import Dynamic
from ifepanel._bias.jackknife import Jackknife
from ifepanel._bias.partial_sample import PartialSample
from ifepanel._bias.refined import Refined
from ifepanel._bias.serial import Serial
from ifepanel._bias.shac import SpatialHAC
from ifepanel._core.checks import choose

CORRECTIONS: dict[str, type[Correction]] = {
    "shac": SpatialHAC,
    "cs": PartialSample,
    "refined": Refined,
    "bai": Bai,
    "serial": Serial,
    "dynamic": Dynamic,
    "jackknife": Jackknife,
}


def correction_names(given: Any, automatic: tuple[str, ...]) -> tuple[str, ...]:
    """Read the ``bias_correction`` argument."""
    if given is False or given is None:
        return ()
    if isinstance(given, str) and given == "auto":
        return automatic
    names = tuple(given) if isinstance(given, list | tuple) else (given,)
    estimated: dict[str, str] = {}
    for name in names:
        for term in choose("bias_correction", name, CORRECTIONS).terms:
            if term in estimated:
                raise ValueError(
                    f"The corrections {estimated[term]!r} and {name!r} both estimate "
                    f"the {term} bias, which would be removed twice. Keep one."
                )
            estimated[term] = name
    return names
