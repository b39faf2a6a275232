"""What is needed to add a bias correction to :class:`~ifepanel.PanelIFE`."""

from ifepanel._base.correction import Bias, Correction, available, register

__all__ = ["Bias", "Correction", "available", "register"]
