import os
from pathlib import Path

import pandas as pd
import pytest


@pytest.fixture(scope="session")
def shared_csv():
    """Reads one of the public data sets, which the repository does not hold."""

    def read(name, **options):
        folder = os.environ.get("IFEPANEL_DATA")
        if not folder or not (Path(folder) / name).exists():
            pytest.skip(f"needs {name} in the folder that IFEPANEL_DATA names")
        return pd.read_csv(Path(folder) / name, **options)

    return read
