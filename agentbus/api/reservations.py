"""Reserve files."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from agentbus.api.handle import Handle
from agentbus.clock import Duration, positive_seconds

if TYPE_CHECKING:
    from agentbus.tasks.reservations import Reservation
    from agentbus.tasks.views.overlaps import Overlap


class Reservations(Handle):
    """These methods of `Bus` reserve files and find overlapping work."""

    def reserve(
        self, *patterns: str, shared: bool = False, lease: Duration = "30m"
    ) -> list[Reservation]:
        """Reserve all of the path patterns, or none. Each heartbeat renews the reservations."""
        from agentbus.tasks import reservations

        return reservations.reserve(self.session, patterns, positive_seconds(lease), shared=shared)

    def unreserve(self, *patterns: str) -> list[Reservation]:
        """Give up these reservations, or all of yours if you name none."""
        from agentbus.tasks import reservations

        return reservations.unreserve(self.session, patterns)

    def reservations(self) -> list[Reservation]:
        """Return every agent's reservations, sorted by pattern."""
        from agentbus.tasks import reservations

        return reservations.listed(self.session.store)

    def require_unreserved(self, paths: Sequence[str]) -> None:
        """Raise an error if another agent has reserved any of these paths.

        The paths are relative to the top of the checkout.
        """
        from agentbus.tasks import reservations

        reservations.require_free(self.session, paths)

    def overlaps(self) -> list[Overlap]:
        """Return the files that the branches of two open tasks both change."""
        from agentbus.tasks.views import overlaps

        return overlaps.find(self.session)
