"""What an import has read, passed over and noticed."""

import hashlib
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from cstardb.records.exchange import ImportSummary
from cstardb.text.files import read_bytes


@dataclass
class Journal:
    checksums: dict[str, str] = field(default_factory=dict)
    passed_over: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    added: Counter[str] = field(default_factory=Counter)
    known: Counter[str] = field(default_factory=Counter)

    def read(self, path: Path, limit_mib: int) -> bytes:
        """The checksum is of the very bytes that are used, also while a run still appends to the file."""
        data = read_bytes(path, limit_mib)
        self.checksums[str(path)] = hashlib.sha256(data).hexdigest()
        return data

    def pass_over(self, path: Path, reason: str) -> None:
        self.checksums.pop(str(path), None)
        self.passed_over[str(path)] = reason

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)

    def summary(
        self, import_id: int | None, ensemble: str, replicas: list[str], dry_run: bool
    ) -> ImportSummary:
        import_id = None if dry_run else import_id
        passed_over = dict(sorted(self.passed_over.items()))
        counts = dict(+self.added), dict(+self.known)
        return ImportSummary(
            import_id, ensemble, dry_run, replicas, *counts, self.checksums, passed_over, self.warnings
        )
