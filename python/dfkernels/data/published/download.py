"""Fetches a data set's files, and unpacks an archive. A result is whole or not there."""

import tarfile
import tempfile
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path, PureWindowsPath

from ..limits import check_claim

RETRIES = 2


def cache_folder() -> Path:
    import pooch  # here, since most runs can spare its import

    return Path(pooch.os_cache("dfkernels"))


def fetch(mirrors: str | Sequence[str], files: Mapping[str, str], folder: Path) -> None:
    """Downloads the files that the folder lacks. ``files`` gives each name's published MD5."""
    import pooch

    mirrors = [mirrors] if isinstance(mirrors, str) else mirrors
    for name, md5 in files.items():
        causes = []
        for url in mirrors:
            source = pooch.Pooch(folder, url, {name: f"md5:{md5}"}, retry_if_failed=RETRIES)
            try:
                if not (folder / name).exists():
                    source.fetch(name, progressbar=True)
            except (OSError, ValueError) as error:  # of the connection, or of the checksum
                causes.append(f"{url}: {error}")
        if not (folder / name).exists():
            missing = [mirrors[0] + each for each in files if not (folder / each).exists()]
            raise FileNotFoundError(
                f"could not download {name} ({'; '.join(causes)}). Put these in {folder}: "
                f"{', '.join(missing)}"
            )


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
                    archive.extract(member, draft, set_attrs=False)
        except (tarfile.TarError, zlib.error, EOFError) as error:
            raise ValueError(f"{path} is cut short or damaged ({error}): delete it") from None
        if not Path(draft, target.name).is_dir():
            raise ValueError(f"{path} does not hold a folder {target.name}")
        Path(draft, target.name).rename(target)
