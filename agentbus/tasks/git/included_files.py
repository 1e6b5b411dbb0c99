"""Copy the ignored files that `.worktreeinclude` lists, such as `.env`, into a new checkout.

The file has the syntax of .gitignore, so git does all of the matching.
"""

from __future__ import annotations

import os
import re
import shutil
import stat
import tempfile
from pathlib import Path, PurePosixPath

from agentbus.bus.session import Session
from agentbus.errors import InputError, some_of
from agentbus.system.files import decode_text, read_input
from agentbus.system.git import Git, readable
from agentbus.workspace import checkout_of, is_checkout

FILE_NAME = ".worktreeinclude"
_MAX_BYTES = 1 << 20


def copy(session: Session, project: str, checkout: str) -> list[str]:
    """Copy the listed files that git ignores from the main checkout, and warn of those it cannot.

    A file that is there already is left as it is. So is one that git would offer to commit in the
    new checkout, because it may hold secrets. Return the names of the files that were free to copy.
    """
    # A bare repository has no main checkout. The checkout that holds the bus takes its place.
    source = project if is_checkout(project) else checkout_of(session.workspace.folder)
    if source is None:
        return []
    files = (os.path.join(folder, FILE_NAME) for folder in (source, checkout))
    if not (listing := next(filter(os.path.isfile, files), None)):
        return []
    names = _ignored(source, _listed(session, source, _patterns(listing)))
    if not names:
        return []
    tracked = set(_names(checkout, "ls-files", "-z"))
    names = [name for name in names if _is_free(checkout, name, tracked)]
    # A .gitignore goes first, since it decides whether the files beside it are ignored.
    rules = [name for name in names if os.path.basename(name) == ".gitignore"]
    failed = []
    for name in sorted(rules, key=len):
        if why := _copy(source, checkout, name):
            failed.append(f"{name} ({why})")
        elif not _ignored(checkout, [name]):
            os.unlink(os.path.join(checkout, name))
            failed.append(f"{name} (not ignored there)")
    others = sorted(set(names).difference(rules))
    ignored = set(_ignored(checkout, others))
    for name in others:
        if why := _copy(source, checkout, name) if name in ignored else "not ignored there":
            failed.append(f"{name} ({why})")
    if failed:
        shown = readable(some_of(failed))
        session.warn(f"{FILE_NAME} lists files that were not copied to {checkout}: {shown}.")
    return names


def _patterns(path: str) -> bytes:
    """Return the file's lines as git wants them. Names that are not UTF-8 stay as they are."""
    data = read_input(path, _MAX_BYTES)
    try:
        return decode_text(data, path).encode()
    except InputError:
        return data.replace(b"\r\n", b"\n")


def _listed(session: Session, source: str, patterns: bytes) -> list[str]:
    """Return the untracked files that match, apart from the bus and nested repositories."""
    places = _places(os.fsdecode(patterns))
    if not places:
        return []
    pathspecs = [f":(literal){place}" for place in places]
    state = os.path.relpath(session.workspace.folder, os.path.realpath(source))
    if state.split(os.sep)[0] not in (os.curdir, os.pardir):
        pathspecs.append(f":(exclude,literal){state}")
    with tempfile.NamedTemporaryFile() as file:
        file.write(patterns)
        file.flush()
        matching = ("--others", "--ignored", f"--exclude-from={file.name}")
        names = _names(source, "ls-files", "-z", *matching, "--", *pathspecs)
    # git lists another checkout with a final slash, but enters one that a pathspec leads into.
    folders = {folder for name in names for folder in PurePosixPath(name).parents[:-1]}
    closed = {each for each in folders if _is_closed(session, Path(source, each))}
    return [
        name
        for name in names
        if not name.endswith("/") and closed.isdisjoint(PurePosixPath(name).parents)
    ]


def _is_closed(session: Session, folder: Path) -> bool:
    """Return whether a folder is a link, git's own, another checkout or the state folder."""
    return (
        folder.is_symlink()
        or folder.name == ".git"
        or is_checkout(str(folder))
        or os.path.realpath(folder) == session.workspace.folder
    )


def _places(patterns: str) -> list[str]:
    """Return the paths below which the patterns can match, so that git searches nowhere else."""
    places = set()
    for line in patterns.split("\n"):
        pattern = line.rstrip(" ").removesuffix("/")
        if not pattern or pattern.startswith(("#", "!")):
            continue
        fixed, *wildcard = re.split(r"[*?[\\]", pattern.removeprefix("/"), maxsplit=1)
        place = os.path.dirname(fixed) if wildcard else fixed
        if "/" not in pattern or not place:  # Without a slash, it matches at every depth.
            return [os.curdir]
        if "\0" not in place and not {"", os.curdir, os.pardir} & set(place.split("/")):
            places.add(place)
    return sorted(places)


def _names(folder: str, *args: str, stdin: bytes = b"") -> list[str]:
    """Run git, and return the entries that it lists. Names that are not UTF-8 stay usable."""
    result = Git(folder).attempt(*args, stdin=stdin)
    if result.status not in (0, 1):  # With 1, check-ignore says that nothing is ignored.
        raise Git(folder).failure(args[0], result)
    return result.entries


def _ignored(folder: str, names: list[str]) -> list[str]:
    """Return those of the names that git ignores in a checkout. The files need not exist."""
    if not names:
        return []
    # With "./" in front, a name that starts with a colon is not taken for a pathspec's option.
    given = b"".join(b"./%s\0" % os.fsencode(name) for name in names)
    found = _names(folder, "check-ignore", "--no-index", "-z", "--stdin", stdin=given)
    return [name.removeprefix("./") for name in found]


def _is_free(checkout: str, name: str, tracked: set[str]) -> bool:
    """Return whether a file can be created without touching a link, a submodule or a file."""
    if name in tracked or os.path.lexists(os.path.join(checkout, name)):
        return False
    for folder in map(str, PurePosixPath(name).parents[:-1]):
        path = os.path.join(checkout, folder)
        if folder in tracked or os.path.islink(path) or os.path.isfile(path):
            return False
    return True


def _copy(source: str, checkout: str, name: str) -> str | None:
    """Copy a file or a link with its mode. Return why that failed, or None if it did not."""
    old, new = Path(source, name), Path(checkout, name)
    try:
        for folder in reversed(PurePosixPath(name).parents[:-1]):
            if not Path(checkout, folder).is_dir():
                mode = stat.S_IMODE(Path(source, folder).stat().st_mode) | stat.S_IRWXU
                Path(checkout, folder).mkdir(mode)
                Path(checkout, folder).chmod(mode)
        if old.is_symlink():
            new.symlink_to(_link_target(source, name))
        else:
            _copy_file(old, new)
    except OSError as error:
        return error.strerror or str(error)
    return None


def _link_target(source: str, name: str) -> str:
    """Return a link's target. A relative one that leaves the main checkout is made absolute."""
    target = os.readlink(os.path.join(source, name))
    reached = os.path.normpath(os.path.join(os.path.dirname(name), target))
    leaves = reached.split(os.sep)[0] == os.pardir
    return os.path.normpath(os.path.join(os.path.realpath(source), reached)) if leaves else target


def _copy_file(old: Path, new: Path) -> None:
    """Create a copy that is private until it is whole, and remove it if that fails."""
    with open(old, "rb") as reader:
        descriptor = os.open(new, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
        try:
            with open(descriptor, "wb") as writer:
                shutil.copyfileobj(reader, writer)
            status = os.fstat(reader.fileno())
            os.chmod(new, stat.S_IMODE(status.st_mode))
            os.utime(new, ns=(status.st_atime_ns, status.st_mtime_ns))
        except BaseException:
            new.unlink()
            raise
