"""Fetches a data set's files, and unpacks an archive. A result is whole or not there."""

import hashlib
import shutil
import tarfile
import tempfile
import time
import zlib
from collections import deque
from collections.abc import Mapping, Sequence
from pathlib import Path, PureWindowsPath

from tqdm.auto import tqdm

from ..limits import check_claim

RETRY_SECONDS = (1.0, 4.0)
# A source that gives fewer bytes a second than this, for so long, gives way to the next one.
LEAST_RATE, PATIENCE_SECONDS = 200_000, 15.0
_SLOW = "it is too slow"


def cache_folder() -> Path:
    import platformdirs  # a bare checkout runs without it, until it has data to download

    return Path(platformdirs.user_cache_dir("dfkernels"))


def fetch(mirrors: str | Sequence[str], files: Mapping[str, str], folder: Path) -> None:
    """Downloads the files that the folder lacks. ``files`` gives each name's published MD5.

    What has arrived stays in a ``.part`` file, from which any source goes on, now or later.
    """
    mirrors = [mirrors] if isinstance(mirrors, str) else mirrors
    for name, md5 in files.items():
        causes, turns = [], deque((url, len(mirrors) > 1) for url in mirrors)
        while turns and not (folder / name).exists():
            url, hurry = turns.popleft()
            cause = _fetch_one(url + name, md5, folder / name, hurry)
            causes.append(f"{url}: {cause}")
            if cause == _SLOW:  # it is still better than none
                turns.append((url, False))
        if not (folder / name).exists():
            missing = [mirrors[0] + each for each in files if not (folder / each).exists()]
            kept = " Trying again goes on where it stopped." * bool(_size(folder / f"{name}.part"))
            raise FileNotFoundError(
                f"could not download {name} ({'; '.join(causes)}).{kept} Put these in {folder}: "
                f"{', '.join(missing)}"
            )


def _size(path: Path) -> int:
    return path.stat().st_size if path.exists() else 0


def _fetch_one(url: str, md5: str, path: Path, hurry: bool) -> str | None:
    """Downloads a file, and returns None or why it failed. A busy server is tried again, and a
    broken connection for as long as each try gets further."""
    import requests  # a tenth of a second that most runs can spare

    path.parent.mkdir(parents=True, exist_ok=True)
    part, pauses = path.with_name(f"{path.name}.part"), iter(RETRY_SECONDS)
    furthest = _size(part)
    while True:
        start = _size(part)
        try:
            if not _transfer(url, part, start, hurry):
                return _SLOW
        except requests.RequestException as error:
            cause = type(error).__name__
            if (response := error.response) is not None:
                cause += f" {response.status_code} {response.reason}"
                if response.status_code < 500 and response.status_code not in (408, 429):
                    return cause
            if _size(part) > furthest:
                furthest = _size(part)
            elif (pause := next(pauses, None)) is None:
                return cause
            else:
                time.sleep(pause)
            continue
        if path.exists():  # another process has finished it
            return None
        if md5_of(part) == md5:
            part.replace(path)
            return None
        part.unlink()
        if not start or next(pauses, None) is None:  # otherwise the fault may lie in what was kept
            return "its checksum is wrong"
        furthest = 0


def _transfer(url: str, part: Path, start: int, hurry: bool) -> bool:
    """Fetches the bytes from ``start`` on. Returns False if it gave up on a slow server."""
    import requests

    headers = {"Accept-Encoding": "identity"} | ({"Range": f"bytes={start}-"} if start else {})
    with requests.get(url, headers=headers, stream=True, timeout=30) as response:
        if start and response.status_code == 416:  # nothing is left
            return True
        response.raise_for_status()
        start *= response.status_code == 206  # a server may ignore the range
        total = start + int(response.headers.get("Content-Length", 0))
        bar = tqdm(desc=part.stem, total=total or None, initial=start, unit="B", unit_scale=True)
        part.touch()
        # Each byte goes to its own place, so two processes that fetch one file do no harm.
        with bar, part.open("r+b") as file:
            file.seek(start)
            since, mark = time.monotonic(), start
            for chunk in response.iter_content(1 << 14):
                bar.update(file.write(chunk))
                if (seconds := time.monotonic() - since) >= PATIENCE_SECONDS:
                    if hurry and file.tell() - mark < LEAST_RATE * seconds:
                        return False
                    since, mark = time.monotonic(), file.tell()
            if file.tell() < total:
                raise requests.ConnectionError("the connection ended early")
            file.truncate()
    return True


def md5_of(path: Path) -> str:
    digest = hashlib.md5(usedforsecurity=False)
    with path.open("rb") as file:
        while chunk := file.read(1 << 20):
            digest.update(chunk)
    return digest.hexdigest()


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
