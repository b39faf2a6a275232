"""Downloads come from a server on this computer, which hands out the public files."""

import sys
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pandas as pd
import pooch
import pytest

from ifepanel import datasets
from ifepanel.datasets._catalogue import DATASETS


@pytest.fixture
def served(tmp_path, monkeypatch):
    """The folder behind the server."""
    folder = tmp_path / "served"
    folder.mkdir()
    server = HTTPServer(
        ("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=folder)
    )
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    monkeypatch.setenv("IFEPANEL_DATA_URL", f"http://127.0.0.1:{server.server_port}")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / "cache")
    yield folder
    server.shutdown()
    server.server_close()


def publish(folder, name, content):
    path = folder.joinpath(*DATASETS[name].download[:3])
    path.parent.mkdir(parents=True)
    path.write_bytes(content)
    return path


@pytest.mark.parametrize("name", datasets.available())
def test_a_download_is_the_prepared_table(name, served, shared_path, monkeypatch):
    dataset = DATASETS[name]
    expected = pd.read_csv(shared_path(dataset.prepared), index_col=dataset.levels)
    raw = shared_path(f"raw/{dataset.download.name}")
    path, loaded = publish(served, name, raw.read_bytes()), [datasets.load(name)]
    monkeypatch.delenv("IFEPANEL_DATA")
    loaded.append(datasets.load(name))
    path.unlink()
    loaded.append(datasets.load(name))
    monkeypatch.setenv("IFEPANEL_DATA", str(raw.parent))
    monkeypatch.setattr(pooch, "retrieve", None)
    for table in [*loaded, datasets.load(name)]:
        pd.testing.assert_frame_equal(table, expected.sort_index(), rtol=1e-6)
        assert table.attrs["credit"] in datasets.describe(name)


def test_errors_say_which_file_to_put_where(served, tmp_path, monkeypatch):
    monkeypatch.setenv("IFEPANEL_DATA", str(tmp_path))
    with pytest.raises(OSError, match=r"Save http.*/Cigar.rda as .*cache.Cigar.rda"):
        datasets.load("cigar")
    publish(served, "cigar", b"something else")
    with pytest.raises(OSError, match="has another checksum"):
        datasets.load("cigar")
    for file, message in (
        ("Cigar.rda", "checksum differs"),
        ("cigar.csv", "1,380 rows"),
    ):
        (tmp_path / file).write_text("state,year\n1,63")
        with pytest.raises(ValueError, match=message):
            datasets.load("cigar")
    with pytest.raises(ValueError, match="Did you mean 'divorce'"):
        datasets.load("divorces")
    monkeypatch.setitem(sys.modules, "pooch", None)
    with pytest.raises(ImportError, match=r"ifepanel\[datasets\]"):
        datasets.load("psid")
