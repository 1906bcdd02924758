"""The terms in which jobs of any ensemble and kind can tell that they ask for the same work.

A task's request consists of pieces, such as the sign of one quark on one field. Each `Kind` names its own.
"""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

from cstardb.storage import models

Keep = Callable[[Hashable, float], bool]
"""Is told what a piece is and how far it goes. A piece covers the same one that goes less far."""

SHARED = -1.0
"""In place of how far a piece goes: jobs that all share it may run together, but not beside one that does not."""


@dataclass(frozen=True)
class Subject:
    """What a task works on."""

    ensemble: models.Ensemble
    label: str
    configuration_id: int | None
    field_id: int | None

    def flavour_id(self, name: str) -> int | None:
        """An ensemble and its targets share the flavours that they have in common. A merge may have renamed it."""
        return next((flavour.id for flavour in self.ensemble.flavours if flavour.name == name), None)


def series_of(request: Mapping[str, Any]) -> str | None:
    """Tasks that name a replica make it, so they follow one another and are a single piece."""
    return request.get("replica")
