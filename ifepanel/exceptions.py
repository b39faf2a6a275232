"""The warnings that ifepanel issues, so that users can filter them.

A fit that stops early issues statsmodels' ``ConvergenceWarning``.
"""

__all__ = ["DataWarning", "InferenceWarning"]


class DataWarning(UserWarning):
    """Rows or columns were left out, or the data look other than intended.

    Examples
    --------
    >>> import warnings
    >>> from ifepanel import DataWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", DataWarning)
    """


class InferenceWarning(UserWarning):
    """An estimate or a standard error should not be taken at face value.

    Examples
    --------
    >>> import warnings
    >>> from ifepanel import InferenceWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", InferenceWarning)
    """
