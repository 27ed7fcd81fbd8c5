"""Fetches a data set's files, and unpacks an archive. Neither leaves a half-made result."""

import shutil
import tarfile
import tempfile
import time
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path, PureWindowsPath

from ..limits import check_claim

RETRY_SECONDS = (1.0, 4.0)


def cache_folder() -> Path:
    import pooch  # with requests, a fifth of a second that most runs can spare

    return Path(pooch.os_cache("dfkernels"))


def fetch(mirrors: str | Sequence[str], files: Mapping[str, str], folder: Path) -> None:
    """Downloads the files that the folder lacks. ``files`` gives each name's published MD5."""
    mirrors = [mirrors] if isinstance(mirrors, str) else mirrors
    for name, md5 in files.items():
        if (folder / name).exists():  # pooch would replace a user's own copy
            continue
        causes = []
        for url in mirrors:
            if (cause := _fetch_one(url + name, md5, folder / name)) is None:
                break
            causes.append(f"{url}: {cause}")
        else:
            missing = [mirrors[0] + each for each in files if not (folder / each).exists()]
            raise FileNotFoundError(
                f"could not download {name} ({'; '.join(causes)}). Put these in {folder}: "
                f"{', '.join(missing)}"
            )


def _fetch_one(url: str, md5: str, path: Path) -> str | None:
    """Downloads a file, and returns None or why it failed. A busy server is tried again."""
    import pooch

    cause = None
    for pause in (0, *RETRY_SECONDS):
        time.sleep(pause)
        downloader = pooch.HTTPDownloader(progressbar=True, timeout=30)
        try:
            pooch.retrieve(url, f"md5:{md5}", path.name, path.parent, downloader=downloader)
            return None
        except ValueError as error:
            return "its checksum is wrong" if "hash" in str(error) else str(error)
        except OSError as error:
            if error.errno is not None:  # of this machine, such as a full disk
                raise
            cause = type(error).__name__
            if (response := getattr(error, "response", None)) is not None:
                cause += f" {response.status_code} {response.reason}"
                if response.status_code < 500 and response.status_code not in (408, 429):
                    break
    return cause


def unpack(path: Path, target: Path) -> None:
    """Unpacks the archive's folder of the same name as ``target``: plain files only, no links."""
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".unpacking-") as draft:
        total = 0
        try:
            with tarfile.open(path) as archive:
                for member in archive:
                    name = PureWindowsPath(member.name)  # knows both kinds of slash, and drives
                    if name.anchor or ".." in name.parts or not (member.isfile() or member.isdir()):
                        raise ValueError(f"{path} is unsafe to unpack: it holds {member.name!r}")
                    total = check_claim(path, [total + member.size], 1)
                    if source := archive.extractfile(member):
                        file = Path(draft, *name.parts)
                        file.parent.mkdir(parents=True, exist_ok=True)
                        with file.open("wb") as copy:
                            shutil.copyfileobj(source, copy)
        except (tarfile.TarError, zlib.error, EOFError) as error:
            raise ValueError(f"{path} is cut short or damaged ({error}): delete it") from None
        if not Path(draft, target.name).is_dir():
            raise ValueError(f"{path} does not hold a folder {target.name}")
        Path(draft, target.name).rename(target)
