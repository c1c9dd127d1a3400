"""A module's settings as an entry of its `state_dict`, since its weights mean nothing without them.

The entry holds a JSON text's bytes as floats, which survive a moving average and half precision.
"""

import json
from collections.abc import Mapping, MutableMapping
from typing import Any

import torch
from torch import Tensor, nn

#: Of saved networks and of records. It rises whenever a stored value changes its meaning.
VERSION = 5
KEY = "base.settings"

Record = dict[str, Any]
Entries = MutableMapping[str, Tensor]


def encoded(record: Record) -> Tensor:
    text = json.dumps(record | {"version": VERSION})
    return torch.tensor(list(text.encode()), dtype=torch.float32, device="cpu")


def decoded(entry: Tensor) -> Record:
    try:
        record: Record = json.loads(bytes(entry.round().long().tolist()))
    except ValueError:
        raise ValueError(f"{KEY} is damaged; was it averaged over unlike networks?") from None
    if record.pop("version") > VERSION:
        raise ValueError("this state_dict comes from a later release; upgrade torchtv")
    return record


def records_in(entries: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {key: x for key, x in entries.items() if key.endswith(KEY)}


def check_same(stored: Record, own: Record, *names: str) -> None:
    """For what loading cannot change."""
    for name in names:
        if stored[name] != (ours := json.loads(json.dumps(own[name]))):
            raise ValueError(
                f"this state_dict was made with {name} = {stored[name]}, not {ours}; build the "
                "network as it was then, or use torchtv.save and torchtv.load"
            )


class Recorded(nn.Module):
    _version = 2  # in PyTorch's metadata, where 1 marks a `state_dict` from before the records

    def _record(self) -> Record:
        raise NotImplementedError

    def _restore(self, record: Record) -> None:
        raise NotImplementedError

    def _upgrade(self, entries: Entries, prefix: str, is_whole: bool) -> None:
        """Add the record to entries from before version 5. `is_whole`: they list this module."""

    def _save_to_state_dict(self, destination: Entries, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination[prefix + KEY] = encoded(self._record())

    def _load_from_state_dict(
        self, state_dict: Entries, prefix: str, metadata: Record, *rest: object
    ) -> None:
        if prefix + KEY not in state_dict and metadata.get("version", 1) == 1:
            self._upgrade(state_dict, prefix, "version" in metadata)
        if prefix + KEY in state_dict:
            self._restore(decoded(state_dict.pop(prefix + KEY)))
        super()._load_from_state_dict(state_dict, prefix, metadata, *rest)
