"""Prune, back up, check and migrate a bus."""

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
    """These methods of `Bus` keep a bus small and healthy."""

    def prune(
        self,
        older_than: Duration = "30d",
        *,
        dry_run: bool = False,
        progress: Progress | None = None,
    ) -> Pruned:
        """Move old messages that nothing still needs to archive.db, and free their disk space."""
        from agentbus.upkeep import pruning

        return pruning.prune(self.session, seconds(older_than), dry_run=dry_run, progress=progress)

    def forget(self, agent: str) -> int:
        """Stop keeping messages for an agent that has left. Return how many it had not acked."""
        from agentbus.upkeep import pruning

        return pruning.forget(self.session, agent)

    def backup(self, path: StrPath) -> Backup:
        """Write a consistent copy of the bus to a new folder."""
        from agentbus.upkeep import backups

        return backups.backup(self.session, os.fspath(path))

    @staticmethod
    def restore(
        path: StrPath,
        folder: StrPath | None = None,
        *,
        on_warning: Callable[[str], None] = log_warning,
    ) -> Backup:
        """Verify a backup, and replace the bus in `folder` with it. The replaced bus is kept."""
        from agentbus.upkeep import backups

        return backups.restore(Workspace.for_init(folder), os.fspath(path), on_warning)

    @staticmethod
    def doctor(
        folder: StrPath | None = None,
        *,
        fix: bool = False,
        on_warning: Callable[[str], None] = log_warning,
    ) -> list[Finding]:
        """Check the bus in `folder`, even if it does not open. `fix` applies the safe remedies."""
        from agentbus.upkeep.doctor import doctor

        return doctor(Workspace.find(folder), on_warning, fix=fix)

    @staticmethod
    def migrate(
        uri: str | None = None,
        folder: StrPath | None = None,
        *,
        on_warning: Callable[[str], None] = log_warning,
    ) -> Migrated:
        """Copy the SQLite bus in `folder` to PostgreSQL, and record the move in config.toml."""
        from agentbus.upkeep.migrating import migrate

        return migrate(Workspace.find(folder), uri, on_warning)
