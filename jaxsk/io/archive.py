"""The zip file of a saved result: a JSON manifest and raw arrays, all under checksums."""

import hashlib
import json
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxsk._core.errors import InputError

FORMAT, VERSION = "jaxsk", 3
DTYPES = frozenset(
    ["bool", "float32", "float64", *(f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64))]
)
_MANIFEST, _CHECKSUM = "manifest.json", "manifest.sha256"


class Refusal(InputError):
    """Why a file cannot be loaded, as the rest of a sentence that starts with its name."""


def write_archive(path: Path, content: dict[str, Any], arrays: Mapping[str, np.ndarray]) -> None:
    """Writes `content` and the arrays. The same input gives the same bytes."""
    listed = {}
    # Nothing is compressed: floats barely shrink, and it would take ten times as long.
    with zipfile.ZipFile(path, "w") as archive:
        for name, array in arrays.items():
            raw = np.ascontiguousarray(array, array.dtype.newbyteorder("<")).ravel().view(np.uint8)
            archive.writestr(_entry(_member(name)), raw.data)
            listed[name] = {"dtype": array.dtype.name, "shape": array.shape, "sha256": _digest(raw)}
        manifest = {"format": FORMAT, "format_version": VERSION, **content, "arrays": listed}
        text = json.dumps(manifest, indent=1, allow_nan=False).encode()
        archive.writestr(_entry(_MANIFEST), text)
        archive.writestr(_entry(_CHECKSUM), _digest(text))


def read_archive(path: Path, max_bytes: int | None) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The manifest and the arrays. A damaged file raises a `Refusal` or any other exception."""
    with zipfile.ZipFile(path) as archive:
        _check_size(archive, max_bytes or max(2**24, 20 * path.stat().st_size))
        text = _read(archive, _MANIFEST)
        manifest = json.loads(text)
        _check_format(manifest)
        members = [_MANIFEST, _CHECKSUM, *map(_member, manifest["arrays"])]
        _require(_read(archive, _CHECKSUM) == _digest(text).encode())
        _require(sorted(archive.namelist()) == sorted(members))
        arrays = {name: _array(archive, name, about) for name, about in manifest["arrays"].items()}
    return manifest, arrays


def _member(name: str) -> str:
    return f"arrays/{name}.bin"


def _entry(name: str) -> zipfile.ZipInfo:
    entry = zipfile.ZipInfo(name)  # with a fixed date
    entry.external_attr = 0o644 << 16
    return entry


def _digest(content: Any) -> str:
    return hashlib.sha256(content).hexdigest()


def _require(is_intact: bool) -> None:
    if not is_intact:
        raise Refusal("was altered or damaged after it was saved: copy or save it anew")


def _check_size(archive: zipfile.ZipFile, limit: int) -> None:
    size = sum(entry.file_size for entry in archive.infolist())
    if size > limit:
        raise Refusal(
            f"unpacks to {size:,} bytes, above the limit of {limit:,}: "
            f"if you trust it, raise max_bytes="
        )


def _check_format(manifest: dict[str, Any]) -> None:
    version = manifest["format_version"]
    _require(manifest["format"] == FORMAT and type(version) is int and version >= 1)
    if version > VERSION:
        raise Refusal(
            f"has format version {version!s:.20}, which is newer than this release reads "
            f"({VERSION}): upgrade jaxsk"
        )


def _read(archive: zipfile.ZipFile, name: str) -> bytes:
    """Unpacks no more than the member declares, which `zipfile` ensures for these methods only."""
    entry = archive.getinfo(name)
    _require(entry.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED))
    with archive.open(entry) as file:
        return file.read(entry.file_size)


def _array(archive: zipfile.ZipFile, name: str, about: dict[str, Any]) -> np.ndarray:
    raw = _read(archive, _member(name))
    _require(about["dtype"] in DTYPES and _digest(raw) == about["sha256"])
    stored = np.frombuffer(raw, np.dtype(about["dtype"]).newbyteorder("<"))
    return stored.astype(about["dtype"], copy=False).reshape(about["shape"])
