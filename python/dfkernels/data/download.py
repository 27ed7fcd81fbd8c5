"""Fetches a data set's files, and unpacks an archive. Neither leaves a half-made result."""

import shutil
import tarfile
import tempfile
import zlib
from collections.abc import Mapping
from pathlib import Path, PureWindowsPath

from .limits import check_claim


def cache_folder() -> Path:
    import pooch  # with requests, a fifth of a second that most runs can spare

    return Path(pooch.os_cache("dfkernels"))


def fetch(url: str, files: Mapping[str, str], folder: Path) -> None:
    """``files`` gives each name's MD5, as the data's authors or torchvision publish it."""
    import pooch

    for name, md5 in files.items():
        if (folder / name).exists():  # pooch would replace a user's own copy
            continue
        downloader = pooch.HTTPDownloader(progressbar=True, timeout=30)
        try:
            pooch.retrieve(url + name, f"md5:{md5}", name, folder, downloader=downloader)
        except (OSError, ValueError) as error:
            missing = [url + each for each in files if not (folder / each).exists()]
            cause = "its checksum is wrong" if "hash" in str(error) else type(error).__name__
            raise FileNotFoundError(
                f"could not download {name} ({cause}). Put these in {folder}: {', '.join(missing)}"
            ) from error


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
