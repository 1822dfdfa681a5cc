"""The one file format: safetensors, with a versioned JSON header. Reading runs no code."""

import hashlib
import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, ClassVar, Self, TypeVar

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from metagen.errors import InputError, is_out_of_memory
from metagen.files import PathLike, write_whole

FORMAT = 3
_MAX_HEADER = 100_000_000  # In bytes, as in safetensors.
# What a reader meets when a file's settings and tensors make no sense.
_SYMPTOMS = (
    ArithmeticError,
    AssertionError,
    AttributeError,
    LookupError,
    RuntimeError,
    TypeError,
    ValueError,
)
Module = TypeVar("Module", bound=nn.Module)


@dataclass(frozen=True)
class Record:
    """What a file holds.

    Attributes:
        kind: The kind of object, such as "prior" or "ngo".
        settings: JSON values.
        tensors: Tensors by name.
        format: The format that the file was written in.
    """

    kind: str
    settings: dict[str, Any]
    tensors: dict[str, Tensor]
    format: int = FORMAT

    def restore(self, build: Callable[[], Module], prefix: str = "") -> Module:
        """Build a module from the tensors whose names start with `prefix`, as `restored` does."""
        return restored(build, under(prefix, self.tensors))


def restored(
    build: Callable[[], Module],
    tensors: Mapping[str, Tensor],
    shared: Mapping[str, Tensor] | None = None,
) -> Module:
    """Build a module without memory, then hand it `tensors`, and from `shared` any that they lack.

    Sizes in a header therefore allocate nothing that the file does not hold. `build` must keep all
    its tensors in its state dict, and bound any layer count that it takes.
    """
    with torch.device("meta"):
        module = build()
    state = {name: shared[name] for name in module.state_dict() if shared and name in shared}
    module.load_state_dict(state | dict(tensors), assign=True)
    return module


def under(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The tensors whose names start with `prefix`, without it."""
    return {k.removeprefix(prefix): v for k, v in tensors.items() if k.startswith(prefix)}


def prefixed(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Invert `under`."""
    return {prefix + name: tensor for name, tensor in tensors.items()}


class Saveable(ABC):
    """What priors, models, operators and policies share: one file that `metagen.load` opens.

    A subclass names its `kind`, and gives `_saved`, `_summary` and `from_record`.
    """

    kind: ClassVar[str]

    def save(self, path: PathLike) -> None:
        """Write one safetensors file, whole or not at all. `metagen.load` reads it.

        Args:
            path: Where to write. A file that is there is replaced, and keeps its permissions.

        Raises:
            InputError: If nothing is fitted yet, or `path` cannot be written.
        """
        write(path, Record(self.kind, *self._saved()))

    def describe(self) -> dict[str, Any]:
        """Say what this is, as `metagen info` does.

        Returns:
            The "kind", the settings and the sizes, as JSON values.

        Raises:
            InputError: If nothing is fitted yet.
        """
        return {"kind": self.kind, **self._summary()}

    @classmethod
    @abstractmethod
    def from_record(cls, record: Record, device: torch.device) -> Self:
        """Rebuild the object on `device` from a file's `record`, as `load` hands it over."""

    @abstractmethod
    def _saved(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """The settings, as JSON values, and the tensors that the file holds."""

    @abstractmethod
    def _summary(self) -> dict[str, Any]:
        """What `describe` says besides the kind."""


def write(path: PathLike, record: Record) -> None:
    """Save `record` in the current format, replacing `path` whole or not at all."""
    tensors = {k: v.detach().cpu().contiguous().clone() for k, v in record.tensors.items()}
    header = {"format": FORMAT, "kind": record.kind, "settings": record.settings}
    header["sha256"] = _digest(Record(record.kind, record.settings, tensors))
    content = safetensors.torch.save(tensors, {"metagen": json.dumps(header, allow_nan=False)})
    with write_whole(path) as file:
        file.write(content)


@contextmanager
def reading(path: PathLike) -> Iterator[Record]:
    """Yield the record in `path`. A block that cannot make sense of it ends in an `InputError`."""
    if not Path(path).is_file():
        raise InputError(f"cannot read {path}: there is no such file")
    try:
        # safetensors opens only paths that are UTF-8, so it is handed the bytes.
        with Path(path).open("rb") as file:
            header = _header(file, path)
            file.seek(0)
            tensors = {k: v.clone() for k, v in safetensors.torch.load(file.read()).items()}
        record = Record(header["kind"], header["settings"], tensors, header["format"])
        if header["sha256"] != _digest(record):
            raise InputError(f"{path} is damaged: its contents do not match its checksum")
        yield record
    except InputError:
        raise
    except safetensors.SafetensorError as error:
        raise InputError(f"{path} is cut short or is not a metagen file ({error})") from error
    except OSError as error:
        raise InputError(f"cannot read {path}: {error}") from error
    except _SYMPTOMS as error:
        if is_out_of_memory(error):
            raise
        raise InputError(f"{path} is damaged: {type(error).__name__}: {error}") from error


def _header(file: BinaryIO, path: PathLike) -> dict[str, Any]:
    """Our part of the safetensors header, read before any tensor is."""
    size = int.from_bytes(file.read(8), "little")
    try:
        metadata = (
            json.loads(file.read(size if size < _MAX_HEADER else 0)).get("__metadata__") or {}
        )
    except ValueError as error:
        raise InputError(f"{path} is cut short or is not a metagen file") from error
    if "metagen" not in metadata:
        raise InputError(f"{path} is a safetensors file, but metagen did not write it")
    header = json.loads(metadata["metagen"])
    if header["format"] > FORMAT:
        raise InputError(
            f"{path} has format {header['format']}, and this metagen reads up to format "
            f"{FORMAT}: upgrade metagen"
        )
    return header


def _digest(record: Record) -> str:
    """Format 1 covers the settings and the bytes. Later ones add the kind, types and shapes."""
    digest = hashlib.sha256(json.dumps(record.settings).encode())
    for name in sorted(record.tensors):
        array = record.tensors[name].numpy()
        digest.update(name.encode())
        if record.format > 1:
            digest.update(f"{record.kind} {array.dtype.name} {list(array.shape)}".encode())
        digest.update(array.tobytes())
    return digest.hexdigest()
