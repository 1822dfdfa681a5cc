"""The state of a fit between two rounds, in a file that a kill cannot damage."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from metagen import distributed, storage
from metagen.errors import InputError, warn
from metagen.files import PathLike, check_writable


class Checkpoint:
    """Each stage's counters, modules and optimiser.

    Args:
        path: The file. With None, nothing is kept.
        identity: The settings and a digest of the data, as a fit resumes only its own file.
        resume: Whether to read the file first.
        upgrade: Brings a record of an earlier format up to date.

    Raises:
        InputError: If the file cannot be written, or comes from another fit.
    """

    def __init__(
        self,
        path: PathLike | None = None,
        identity: Mapping[str, Any] | None = None,
        resume: bool = False,
        upgrade: Callable[[storage.Record], storage.Record] = lambda record: record,
    ) -> None:
        self.path, self.identity = path, dict(identity or {})
        self.counters: dict[str, dict[str, Any]] = {}
        self.tensors: dict[str, Tensor] = {}
        if path is None:
            if resume:
                raise InputError("resume needs checkpoint=, the file that the first fit wrote")
            return
        check_writable(path)
        if resume and Path(path).exists():
            self._read(path, upgrade)
        elif resume:
            warn(f"there is no checkpoint {path}, so the fit starts from the beginning")
        done = torch.tensor(sum(state["step"] for state in self.counters.values()))
        if distributed.total(done) != done * distributed.size():
            raise InputError(f"every process must see the same checkpoint {path}")

    def restore(
        self, key: str, modules: Mapping[str, nn.Module], optimiser: torch.optim.Optimizer
    ) -> dict[str, Any] | None:
        """Load what was saved of the stage `key` into its `modules` and its `optimiser`.

        Returns:
            The stage's counters, or None if it had not begun.
        """
        for name, module in modules.items():
            if state := self._under(f"{key}/{name}/"):
                module.load_state_dict(state)
        moments: dict[int, dict[str, Tensor]] = {}
        for label, tensor in self._under(f"{key}/optimiser/").items():
            index, name = label.split("/")
            moments.setdefault(int(index), {})[name] = tensor
        if moments:
            optimiser.load_state_dict({**optimiser.state_dict(), "state": moments})
        return self.counters.get(key)

    def save(
        self,
        key: str,
        counters: dict[str, Any],
        modules: Mapping[str, nn.Module],
        optimiser: torch.optim.Optimizer | None,
    ) -> None:
        """Replace what was saved of the stage `key`. One that has ended has no `optimiser`."""
        if self.path is None or distributed.rank() > 0:
            return
        states = {name: module.state_dict() for name, module in modules.items()}
        if optimiser is not None:
            states |= {f"optimiser/{i}": s for i, s in optimiser.state_dict()["state"].items()}
        self.counters[key] = dict(counters)
        self.tensors = {k: v for k, v in self.tensors.items() if not k.startswith(f"{key}/")}
        for part, state in states.items():
            self.tensors |= {f"{key}/{part}/{name}": v.clone() for name, v in state.items()}
        settings = {"identity": self.identity, "counters": self.counters}
        storage.write(self.path, storage.Record("checkpoint", settings, self.tensors))

    def _read(self, path: PathLike, upgrade: Callable[[storage.Record], storage.Record]) -> None:
        with storage.reading(path) as record:
            if record.kind != "checkpoint":
                raise InputError(f"{path} holds a {record.kind}, not a checkpoint")
            record = upgrade(record)
            saved = record.settings["identity"]
            if changed := [
                name for name in self.identity if saved.get(name) != self.identity[name]
            ]:
                raise InputError(
                    f"{path} comes from a fit with other {' and '.join(changed)}: repeat that "
                    "fit exactly, or delete the file and start again"
                )
            self.counters, self.tensors = record.settings["counters"], record.tensors

    def _under(self, prefix: str) -> dict[str, Tensor]:
        return {k.removeprefix(prefix): v for k, v in self.tensors.items() if k.startswith(prefix)}
