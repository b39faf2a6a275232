"""The papers' simulation designs, and a Monte Carlo runner."""

from ifepanel.simulate._bai_choi_liao import bai_choi_liao
from ifepanel.simulate._binary import kim_binary
from ifepanel.simulate._factor_designs import bai_liao, gong_kim, gong_slides
from ifepanel.simulate._instrumented import instrumented
from ifepanel.simulate._kim import kim_cross_section, kim_panel
from ifepanel.simulate._monte_carlo import monte_carlo
from ifepanel.simulate._sample import Sample
from ifepanel.simulate._treated import treated

__all__ = [
    "Sample",
    "bai_choi_liao",
    "bai_liao",
    "gong_kim",
    "gong_slides",
    "instrumented",
    "kim_binary",
    "kim_cross_section",
    "kim_panel",
    "monte_carlo",
    "treated",
]
