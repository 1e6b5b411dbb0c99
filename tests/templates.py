"""Give each test a new bus by copying a folder, which takes a fraction of the time of `init`."""

import os
import shutil

from agentbus import Bus
from tests.spare_schema import SpareSchema
from tests.support import FakeClock, Site


class Templates:
    """Keep one folder for each engine, with and without git. The real `init` makes each once."""

    def __init__(self, folder, *, reuse_schemas):
        self._folder, self._schemas = folder, {}
        self._reuse_schemas, self._spare = reuse_schemas, None

    def fill(self, site, *, repository):
        """Leave the site as `Site.init` or `Site.init_repository` would."""
        if any(site.root.iterdir()):  # Another fixture came first, and a copy would undo its work.
            return _init(site, repository)
        schema = os.environ.get("AGENTBUS_DB_SCHEMA") if "AGENTBUS_DB_URI" in os.environ else None
        template = self._folder / f"{'postgres' if schema else 'sqlite'}-{repository}"
        if first := template not in self._schemas:
            _make(template, repository)
            self._schemas[template] = schema
        shutil.copytree(template, site.root, dirs_exist_ok=True)
        if schema:
            config = site.folder / "config.toml"
            config.write_text(config.read_text().replace(self._schemas[template], schema))
            self._provide_schema(site, schema, exists=first)
        else:
            Bus.open(site.folder).close()  # This records the new inode of the export.
        if repository:  # This commits the schema's name, and refreshes git's index.
            site.git("commit", "-q", "--all", "--amend", "--no-edit")
        return site

    def close(self):
        if self._spare:
            self._spare.close()

    def _provide_schema(self, site, schema, exists):
        """Reuse the last test's schema if possible. Making a template has already made one."""
        if not exists and self._spare and self._spare.reuse_as(schema):
            return
        site.init()
        if self._reuse_schemas:
            self.close()
            self._spare = SpareSchema(os.environ["AGENTBUS_DB_URI"], schema)


def _init(site, repository):
    return site.init_repository() if repository else site.init()


def _make(folder, repository):
    with Site(folder, FakeClock()) as site:
        _init(site, repository)
    for sample in folder.glob(".git/hooks/*.sample"):
        sample.unlink()
