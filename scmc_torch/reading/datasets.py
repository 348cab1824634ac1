"""MovieLens by name: from `SCMC_DATA_DIR`, from the cache, or downloaded and checked."""

import os
import time
import zipfile
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from scmc_torch._internal.checks import check_choice
from scmc_torch.errors import ReadError

__all__ = ["RELEASES", "Release", "cache_dir", "fetch", "release_in"]

_URL = "https://files.grouplens.org/datasets/movielens"
_TIMEOUT = 20  # seconds of silence from a server; a judgement
_PAUSES = (0.5, 2.0)  # seconds before the second attempt and before the third; a judgement


@dataclass(frozen=True)
class Release:
    """A MovieLens archive: its checksum, the folder inside it, and the files that we use."""

    checksum: str
    folder: str
    files: dict[str, str]


RELEASES = {
    "ml-100k": Release(
        "md5:0e33842e24a9c977be4e0107933c0723",
        "ml-100k",
        {"ratings": "u.data", "item": "u.item", "user": "u.user"},
    ),
    "ml-1m": Release(
        "md5:c4d9eecfca2ab87c1945afe126590906",
        "ml-1m",
        {"ratings": "ratings.dat", "item": "movies.dat", "user": "users.dat"},
    ),
    "ml-10m": Release(
        "md5:ce571fd55effeba0271552578f2648bd",
        "ml-10M100K",
        {"ratings": "ratings.dat", "item": "movies.dat"},
    ),
    "ml-latest-small": Release(
        "sha256:696d65a3dfceac7c45750ad32df2c259311949efec81f0f144fdfb91ebc9e436",
        "ml-latest-small",
        {"ratings": "ratings.csv", "item": "movies.csv"},
    ),
}


def _setting(name: str) -> Path | None:
    return Path(value).expanduser() if (value := os.environ.get(name)) else None


def cache_dir() -> Path:
    """Where downloads are kept: `SCMC_CACHE_DIR`, or the system's cache folder."""
    import pooch

    return _setting("SCMC_CACHE_DIR") or Path(pooch.os_cache("scmc-torch"))


def release_in(folder: Path) -> str | None:
    """The release that an unpacked folder is laid out like, if any."""
    found = (name for name, each in RELEASES.items() if (folder / each.files["ratings"]).is_file())
    return next(found, None)


def _is_genuine(archive: Path, release: Release) -> bool:
    import pooch

    algorithm, _, expected = release.checksum.partition(":")
    return bool(pooch.file_hash(archive, algorithm) == expected)


def _http_status(error: Exception) -> int | None:
    return getattr(getattr(error, "response", None), "status_code", None)


def _may_pass(error: Exception) -> bool:
    """A dropped connection, a cut-off file or a busy server may; a lapsed certificate will not."""
    status = _http_status(error)
    if status is None:
        return not _is_certificate(error)
    return status in (408, 429) or status >= 500


def _is_certificate(error: Exception) -> bool:
    return "CERTIFICATE_VERIFY_FAILED" in str(error)


def _close_if_refused(response: Any, **_: Any) -> None:
    """Pooch would leave the connection open until its error is collected."""
    if not response.ok:
        response.close()


def _retrieve(url: str, release: Release, file: str, folder: Path) -> Path:
    import pooch

    downloader = pooch.HTTPDownloader(timeout=_TIMEOUT, hooks={"response": _close_if_refused})
    # Pooch moves the file into place only once it is whole and has the right checksum.
    attempt = partial(pooch.retrieve, url, release.checksum, file, folder, None, downloader)
    for pause in _PAUSES:
        try:
            return Path(attempt())
        except (OSError, ValueError) as error:  # the errors of requests are among these
            if not _may_pass(error):
                raise
        time.sleep(pause)
    return Path(attempt())


def _download(name: str, release: Release) -> Path:
    url = f"{os.environ.get('SCMC_MOVIELENS_URL', _URL).rstrip('/')}/{name}.zip"
    folder = cache_dir()
    where = _setting("SCMC_DATA_DIR") or "a folder that SCMC_DATA_DIR names"
    mirror = f"set SCMC_MOVIELENS_URL to a mirror that holds {name}.zip"
    try:
        return _retrieve(url, release, f"{name}.zip", folder)
    except OSError as error:
        status = _http_status(error)
        cause = f"HTTP {status}" if status else error.strerror or type(error).__name__
        cause = "the server's certificate is not valid" if _is_certificate(error) else cause
        raise ReadError(
            f"cannot download {name} ({cause}): {mirror}; or get {url} and put {name}.zip in "
            f"{where}, or in {folder}"
        ) from None
    except ValueError:
        raise ReadError(
            f"{url} does not have the expected checksum, so it is damaged or has changed: "
            f"{mirror}; or if you trust it, unzip it into {where}"
        ) from None


def _locate(name: str, release: Release) -> Path:
    """An unpacked folder, which is taken on trust, or an archive with the right checksum."""
    if home := _setting("SCMC_DATA_DIR"):
        for folder in (home / name, home / release.folder, home / name / release.folder):
            if (folder / release.files["ratings"]).is_file():
                return folder
        if (archive := home / f"{name}.zip").is_file():
            if not _is_genuine(archive, release):
                raise ReadError(
                    f"{archive} does not have the expected checksum: download it again, or if "
                    f"you trust it, unzip it into {home}"
                )
            return archive
    return _download(name, release)  # unless the cache has it


def fetch(name: str, file: str, folder: Path | None = None) -> bytes | None:
    """One file of a release, or `None` if an unpacked folder lacks it."""
    release = RELEASES[check_choice(name, RELEASES, "MovieLens release")]
    try:
        place = folder or _locate(name, release)
        if place.is_dir():
            return (place / file).read_bytes() if (place / file).is_file() else None
        with zipfile.ZipFile(place) as archive:
            return archive.read(f"{release.folder}/{file}")
    except (OSError, KeyError, zipfile.BadZipFile) as error:
        raise ReadError(f"cannot read {file} of {name}: {error}") from None
