import json
import os
from pathlib import Path

import pandas as pd
import pytest


def _shared(name):
    """The public data sets and peers' outputs, which the repository does not hold."""
    folder = os.environ.get("IFEPANEL_DATA")
    if not folder or not (Path(folder) / name).exists():
        pytest.skip(f"needs {name} in the folder that IFEPANEL_DATA names")
    return Path(folder) / name


@pytest.fixture(scope="session")
def shared_path():
    return _shared


@pytest.fixture(scope="session")
def shared_csv():
    return lambda name, **options: pd.read_csv(_shared(name), **options)


@pytest.fixture(scope="session")
def shared_json():
    return lambda name: json.loads(_shared(name).read_text(encoding="utf-8"))
