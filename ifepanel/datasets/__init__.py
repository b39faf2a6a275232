"""Public panels, downloaded once and kept. Needs the extra ``ifepanel[datasets]``."""

import pandas as pd

from ifepanel._core.checks import choose
from ifepanel.datasets._catalogue import DATASETS, Dataset
from ifepanel.datasets._files import local_file, public_file

__all__ = ["available", "describe", "load"]


def available() -> list[str]:
    """The names that :func:`load` takes.

    Examples
    --------
    >>> from ifepanel import datasets
    >>> datasets.available()[:3]
    ['divorce', 'mortality', 'cigar']
    """
    return list(DATASETS)


def describe(name: str) -> str:
    """What a panel holds, and whom to cite for it. It needs no download.

    Examples
    --------
    >>> from ifepanel import datasets
    >>> print(datasets.describe("patents"))
    Patents and spending on research (rd) of 346 US firms, 1970-79.
    Source: Hall, Griliches and Hausman (1986), from the R package pglm.
    """
    dataset = _dataset(name)
    return f"{dataset.description}\nSource: {dataset.credit}"


def load(name: str) -> pd.DataFrame:
    """A public panel on its (entity, time) index.

    The folder that the environment variable ``IFEPANEL_DATA`` names is searched first,
    for the prepared table as a CSV file and then for the public file. Otherwise that
    file is downloaded from a fixed commit on GitHub, checked against its checksum, and
    kept in the user's cache folder. ``IFEPANEL_DATA_URL`` names a mirror.

    Parameters
    ----------
    name : str
        "divorce", "mortality", "cigar", "psid", "house_prices", "patents", "turnout"
        or "prop99".

    Returns
    -------
    DataFrame
        Its ``attrs`` hold the "description" and the "credit".

    Examples
    --------
    >>> from ifepanel import datasets
    >>> datasets.load("divorce").index.names  # doctest: +SKIP
    FrozenList(['st', 'year'])
    """
    dataset = _dataset(name)
    if path := local_file(dataset.prepared):
        table = pd.read_csv(path)
        if len(table) != dataset.n_rows or not set(dataset.levels) <= set(table):
            raise ValueError(
                f"{path} is not the {name!r} panel, which has {dataset.n_rows:,} rows "
                f"and the columns {dataset.levels}. Rename or remove that file."
            )
    else:
        try:
            table = dataset.prepare(public_file(dataset.download))
        except ModuleNotFoundError as error:
            raise ModuleNotFoundError(
                f"Loading {name!r} needs the package {error.name}. Run "
                "pip install 'ifepanel[datasets]'."
            ) from error
        whole = (table.select_dtypes("number") % 1 == 0).all()
        table = table.astype(dict.fromkeys(whole.index[whole], "int64"))
    table = table.set_index(list(dataset.levels)).sort_index()
    table.attrs = {"description": dataset.description, "credit": dataset.credit}
    return table


def _dataset(name: str) -> Dataset:
    by_file = {d.prepared.removesuffix(".csv"): key for key, d in DATASETS.items()}
    return choose("data set", by_file.get(str(name), name), DATASETS)
