"""File reservations."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from agentbus.api.handle import Handle
from agentbus.clock import Duration, positive_seconds

if TYPE_CHECKING:
    from agentbus.tasks.reservations import Reservation
    from agentbus.tasks.views.overlaps import Overlap


class Reservations(Handle):
    def reserve(
        self, *patterns: str, shared: bool = False, lease: Duration = "30m"
    ) -> list[Reservation]:
        """Lease patterns of paths, all or none. Each beat renews them."""
        from agentbus.tasks import reservations

        return reservations.reserve(self.session, patterns, positive_seconds(lease), shared=shared)

    def unreserve(self, *patterns: str) -> list[Reservation]:
        """Give up these reservations; with none named, all of mine."""
        from agentbus.tasks import reservations

        return reservations.unreserve(self.session, patterns)

    def reservations(self) -> list[Reservation]:
        """Everyone's, by pattern."""
        from agentbus.tasks import reservations

        return reservations.listed(self.session.store)

    def require_unreserved(self, paths: Sequence[str]) -> None:
        """Raise if another agent has reserved any of these paths, given from the checkout's top."""
        from agentbus.tasks import reservations

        reservations.require_free(self.session, paths)

    def overlaps(self) -> list[Overlap]:
        """The files that the branches of two open tasks both change."""
        from agentbus.tasks.views import overlaps

        return overlaps.find(self.session)
