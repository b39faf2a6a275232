"""Find a public file on this computer, or download it once."""

import hashlib
import os
from pathlib import Path

from ifepanel.datasets._catalogue import Download

_GITHUB = "https://raw.githubusercontent.com"


def local_file(name: str) -> Path | None:
    """In the folder that IFEPANEL_DATA names, or in its subfolder raw."""
    folder = os.environ.get("IFEPANEL_DATA")
    places = [Path(folder).expanduser() / sub for sub in ("", "raw")] if folder else []
    return next((p / name for p in places if (p / name).is_file()), None)


def public_file(download: Download) -> Path:
    host = os.environ.get("IFEPANEL_DATA_URL") or _GITHUB
    url = "/".join([host.rstrip("/"), *download[:3]])
    if path := local_file(download.name):
        if hashlib.sha256(path.read_bytes()).hexdigest() != download.sha256:
            raise ValueError(
                f"{path} is not the public file: its SHA-256 checksum differs. Replace "
                f"it with {url}, or remove it."
            )
        return path
    import pooch

    cache, checksum = pooch.os_cache("ifepanel"), f"sha256:{download.sha256}"
    try:
        return Path(pooch.retrieve(url, checksum, download.name, cache))
    except (OSError, ValueError) as error:
        cause = "the file that arrived has another checksum"
        if isinstance(error, OSError):
            cause = type(error).__name__
        raise OSError(
            f"Could not download {download.name} ({cause}). Save {url} as "
            f"{cache / download.name}, or in the folder that the environment variable "
            "IFEPANEL_DATA names."
        ) from error
