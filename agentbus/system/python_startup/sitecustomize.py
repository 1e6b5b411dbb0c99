"""Make Python import a project from one checkout, although it was installed from another.

An editable install names the checkout that it was made in, which is usually the main checkout.
Python runs this file at start-up when its folder is on PYTHONPATH. A second entry of PYTHONPATH,
the "marker", names the checkout to use instead. A variable of its own would get lost in programs
that pass on only the variables they know.

This file runs in the user's Python, whatever its version. So it uses only modules that Python has
loaded already, no f-strings, and annotations in quotes.
"""

import os
import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

FOLDER = os.path.dirname(os.path.abspath(__file__))
_STRICT, _LENIENT = "/@only", "/@prefer"
_INSTALLED = ("site-packages", "dist-packages", "__pypackages__", "__editable__.")


class Checkout:
    """A Checkout finds its own counterparts of paths in the repository's other checkouts.

    If it is `strict`, a module that it lacks is not imported from another checkout.
    """

    def __init__(self, path: "str", strict: "bool" = True) -> "None":
        self.path = os.path.realpath(path)
        self.strict = strict
        self.repository = _repository_of(self.path)

    def marker(self) -> "str":
        """Return the entry of PYTHONPATH that selects this checkout."""
        escaped = self.path.replace("%", "%25").replace(":", "%3A")
        return FOLDER + (_STRICT if self.strict else _LENIENT) + escaped

    def owner(self, path: "str") -> "str | None":
        """Return the repository's innermost checkout that holds a resolved path, or None."""
        for folder in _upwards(path):
            if self.repository and _repository_of(folder) == self.repository:
                return folder
        return None

    def counterpart(self, path: "str") -> "str | None":
        """Return where another checkout's source file or folder is in this checkout.

        The result need not exist. Return None for any other path, which includes the packages that
        are installed inside another checkout.
        """
        path = os.path.realpath(path)
        owner = self.owner(path)
        if owner is None or owner == self.path:
            return None
        ours = self.path + path[len(owner) :]
        for folder in _upwards(path):
            if folder == owner:
                break
            if _is_environment(folder):
                return None
            if _holds_dependencies(folder) and not os.path.exists(self.path + folder[len(owner) :]):
                return None
        return ours


def selected_by(entry: "str") -> "Checkout | None":
    """Return the checkout that an entry of PYTHONPATH selects, or None if it is no marker."""
    for mode in (_STRICT, _LENIENT):
        _, found, path = entry.partition(os.path.basename(FOLDER) + mode)
        if found:
            return Checkout(path.replace("%3A", ":").replace("%25", "%"), mode == _STRICT)
    return None


def _upwards(path: "str") -> "list[str]":
    parent = os.path.dirname(path)
    return [] if parent == path else [path] + _upwards(parent)


def _first_line(path: "str") -> "str":
    try:
        with open(path, "rb") as file:
            return os.fsdecode(file.readline()).rstrip("\r\n")
    except OSError:
        return ""


def _repository_of(folder: "str") -> "str | None":
    """Return the git folder that a checkout shares with its worktrees, or None for no checkout."""
    git = os.path.join(folder, ".git")
    if os.path.isfile(git):
        git = os.path.join(folder, _first_line(git)[len("gitdir: ") :])
    elif not os.path.isdir(git):
        return None
    return os.path.realpath(os.path.join(git, _first_line(os.path.join(git, "commondir"))))


def _is_environment(folder: "str") -> "bool":
    """Return whether a folder belongs to an installation of Python."""
    marks = ("pyvenv.cfg", "conda-meta", "os.py")
    return os.path.basename(folder).startswith(_INSTALLED) or any(
        os.path.exists(os.path.join(folder, mark))
        for mark in (marks if os.path.basename(folder).startswith("python") else marks[:2])
    )


def _holds_dependencies(folder: "str") -> "bool":
    """Return whether a folder is a clone of another project, or a target of `pip install`."""
    try:
        names = os.listdir(folder)
    except OSError:
        return False
    cloned = os.path.isdir(os.path.join(folder, ".git"))
    return cloned or any(name.endswith(".dist-info") for name in names)


class _Metadata:
    """This finder offers the metadata that `setup.py develop` has left beside the sources."""

    def __init__(self, folders: "list[str]") -> "None":
        self.folders = folders

    def find_spec(self, name: "str", path: "Any" = None, target: "Any" = None) -> "None":
        return None

    def find_distributions(self, context: "Any" = None) -> "Any":
        if sys.version_info < (3, 8) or context is None or context.path is not sys.path:
            return []
        from importlib.metadata import distributions

        return distributions(name=context.name, path=list(self.folders))


def _redirect_path(checkout: "Checkout") -> "None":
    """Replace the entries of sys.path that .pth files and PYTHONPATH have put there."""
    replaced = []
    for index, entry in enumerate(sys.path):
        ours = os.path.isabs(entry) and checkout.counterpart(entry)
        if ours:
            sys.path[index] = ours
            replaced.append(entry)
    if not checkout.strict:
        sys.path.extend(replaced)
    elif replaced:
        sys.meta_path.append(_Metadata(replaced))


def _redirect_finder(checkout: "Checkout", finder: "Any") -> "None":
    """Make an import hook answer with this checkout's modules, whichever tool has installed it."""
    kind, original = getattr(finder, "__name__", ""), getattr(finder, "find_spec", None)
    if original is None or kind in ("BuiltinImporter", "FrozenImporter"):
        return

    def find_spec(owner: "Any", *args: "Any", **options: "Any") -> "Any":
        if owner is not finder and hasattr(original, "__func__"):  # A subclass has inherited this.
            return original.__func__(owner, *args, **options)
        spec = original(*args, **options)
        if spec is None or not spec.has_location:
            return spec
        source = spec.origin
        if spec.submodule_search_locations is not None and not os.path.islink(source):
            source = os.path.dirname(source)
        if kind == "PathFinder" and not _is_installed_link(source):
            return spec  # The program has asked for this folder, or it is redirected already.
        ours = checkout.counterpart(source)
        if ours is None:
            return spec
        return _spec_at(spec.name, ours) or (None if checkout.strict else spec)

    # It must stay a bound method, because pytest keeps it as an attribute of a class of its own.
    method = classmethod(find_spec) if isinstance(finder, type) else find_spec.__get__(finder)
    try:
        finder.find_spec = method
    except (AttributeError, TypeError):
        return  # No tool installs an editable package through a finder that is read-only.


def _is_installed_link(path: "str") -> "bool":
    """Return whether a path is a link such as `flit --symlink` or strict setuptools installs."""
    return os.path.islink(path) and any(part.startswith(_INSTALLED) for part in path.split(os.sep))


def _spec_at(name: "str", path: "str") -> "Any":
    """Return the spec of the module at a path, which may have become a package or the reverse."""
    from importlib.machinery import ModuleSpec
    from importlib.util import spec_from_file_location

    folder, file = os.path.split(path)
    stem = folder if file == "__init__.py" else os.path.join(folder, file.partition(".")[0])
    for each in (os.path.join(stem, "__init__.py"), path, stem + ".py"):
        if os.path.isfile(each):
            return spec_from_file_location(name, each)
    if not os.path.isdir(stem):
        return None
    namespace = ModuleSpec(name, None, is_package=True)
    namespace.submodule_search_locations = [stem]
    return namespace


def _redirect_tables(checkout: "Checkout", finder: "Any") -> "None":
    """Rewrite the tables of a setuptools finder, which also uses them for namespace packages."""
    module = sys.modules.get(getattr(finder, "__module__", ""))
    if module is None or not module.__name__.startswith("__editable__"):
        return
    packages, namespaces = getattr(module, "MAPPING", {}), getattr(module, "NAMESPACES", {})

    def moved(path: "str") -> "str":
        ours = checkout.counterpart(path)
        return ours if ours and (checkout.strict or os.path.exists(ours)) else path

    for name, path in list(packages.items()):
        packages[name] = moved(path)
    for paths in namespaces.values():
        paths[:] = map(moved, paths)


def _start() -> "None":
    """Redirect imports as the markers ask, and then run the environment's own sitecustomize."""
    checkouts = []
    for entry in list(sys.path):
        checkout = selected_by(entry)
        if checkout:
            checkouts.append(checkout)
        if checkout or os.path.abspath(entry) == FOLDER:
            sys.path.remove(entry)
    for checkout in checkouts:
        for finder in list(sys.meta_path):
            _redirect_tables(checkout, finder)
            _redirect_finder(checkout, finder)
        _redirect_path(checkout)
    this = sys.modules.pop(__name__)
    try:
        __import__(__name__)
    except ImportError as error:
        if error.name != __name__:
            raise
        sys.modules[__name__] = this


if __name__ == "sitecustomize":
    _start()
