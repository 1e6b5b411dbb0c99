"""Store blobs under their SHA-256, and verify them on every read."""

from __future__ import annotations

import re

from agentbus.errors import InputError, NotFoundError, UnavailableError
from agentbus.store.base import Store
from agentbus.system import jsonio

MAX_BYTES = jsonio.MAX_BYTES
NAME = "sha256-[0-9a-f]{64}"


def name_of(data: bytes) -> str:
    """Return the name under which these bytes are stored."""
    from hashlib import sha256  # It is slow to import, and most sends need no blob.

    return f"sha256-{sha256(data).hexdigest()}"


def require_fits(data: bytes) -> None:
    """Raise InputError if the bytes are too large for one blob."""
    if len(data) > MAX_BYTES:
        raise InputError(
            f"{len(data):,} bytes is over the limit of {MAX_BYTES >> 20} MiB",
            "Split it, or send its path instead of its content.",
            code="too_large",
        )


def put(store: Store, data: bytes) -> str:
    """Store bytes as a blob, and return its name."""
    require_fits(data)
    name = name_of(data)
    store.write_blob(name, data)  # Writing an existing blob again repairs a damaged copy.
    return name


def ensure_stored(store: Store, name: str, data: bytes) -> None:
    """Store a blob again if it has disappeared since `put`.

    Call this in the transaction that writes the reference to the blob. Until that commits, `prune`
    may delete the blob as unused.
    """
    if not store.has_blob(name):
        store.write_blob(name, data)


def get(store: Store, ref: str) -> bytes:
    """Return a blob's bytes. Raise an error if the blob is missing or does not match its name."""
    if not re.fullmatch(NAME, ref):
        raise InputError(
            f"{ref!r} is not a blob name", "Give the whole name: sha256- and 64 hex digits."
        )
    data = store.read_blob(ref, MAX_BYTES + 1)
    if data is None:
        raise NotFoundError(
            f"there is no blob {ref}",
            "Blobs are not in git, so a clone lacks them. Store it with `agentbus blob put`.",
            code="blob_missing",
        )
    if name_of(data) != ref:
        raise UnavailableError(
            f"blob {ref} is damaged: its content does not match its name",
            "Store the original again with `agentbus blob put`.",
            code="blob_corrupt",
        )
    return data
