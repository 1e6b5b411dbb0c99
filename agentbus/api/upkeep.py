"""Upkeep."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import TYPE_CHECKING

from agentbus.api.handle import Handle, log_warning
from agentbus.clock import Duration, Progress, seconds
from agentbus.workspace import StrPath, Workspace

if TYPE_CHECKING:
    from agentbus.upkeep.backups import Backup
    from agentbus.upkeep.migrating import Migrated
    from agentbus.upkeep.pruning import Pruned
    from agentbus.upkeep.recovery.findings import Finding


class Upkeep(Handle):
    def prune(
        self,
        older_than: Duration = "30d",
        *,
        dry_run: bool = False,
        progress: Progress | None = None,
    ) -> Pruned:
        """Move the old messages that nobody needs to archive.db, and return the space."""
        from agentbus.upkeep import pruning

        return pruning.prune(self.session, seconds(older_than), dry_run=dry_run, progress=progress)

    def forget(self, agent: str) -> int:
        """Stop keeping mail for a departed agent. Returns how much it had not read."""
        from agentbus.upkeep import pruning

        return pruning.forget(self.session, agent)

    def backup(self, path: StrPath) -> Backup:
        """Copy the bus to a new folder, as it is at one moment."""
        from agentbus.upkeep import backups

        return backups.backup(self.session, os.fspath(path))

    @staticmethod
    def restore(
        path: StrPath,
        folder: StrPath | None = None,
        *,
        on_warning: Callable[[str], None] = log_warning,
    ) -> Backup:
        """Verify a backup, and put it in the place of a folder's bus, which is kept."""
        from agentbus.upkeep import backups

        return backups.restore(Workspace.for_init(folder), os.fspath(path), on_warning)

    @staticmethod
    def doctor(
        folder: StrPath | None = None,
        *,
        fix: bool = False,
        on_warning: Callable[[str], None] = log_warning,
    ) -> list[Finding]:
        """Check a folder's bus, even one that does not open. With `fix`, do what is safe."""
        from agentbus.upkeep.doctor import doctor

        return doctor(Workspace.find(folder), on_warning, fix=fix)

    @staticmethod
    def migrate(
        uri: str | None = None,
        folder: StrPath | None = None,
        *,
        on_warning: Callable[[str], None] = log_warning,
    ) -> Migrated:
        """Copy a folder's SQLite bus to PostgreSQL, and record that it lives there now."""
        from agentbus.upkeep.migrating import migrate

        return migrate(Workspace.find(folder), uri, on_warning)
