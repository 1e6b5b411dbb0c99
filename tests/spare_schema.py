"""Pass one test's PostgreSQL schema on to the next, since emptying it beats creating another.

The schema takes the new test's name, so a process left over from the old test cannot reach it.
"""

import psycopg
from psycopg.sql import quote

# A change of structure gives a catalog row a new xmin, and VACUUM or ANALYZE changes reltuples.
_STRUCTURE = """
WITH ours AS (SELECT xmin, * FROM pg_class WHERE oid = ANY(%s::oid[]))
SELECT oid, xmin::text || reltuples FROM ours
UNION ALL SELECT attrelid, a.xmin::text FROM ours JOIN pg_attribute a ON attrelid = ours.oid
UNION ALL SELECT tgrelid, t.xmin::text FROM ours JOIN pg_trigger t ON tgrelid = ours.oid
UNION ALL SELECT conrelid, c.xmin::text FROM ours JOIN pg_constraint c ON conrelid = ours.oid
ORDER BY 1, 2
"""
_RELATIONS = (
    "SELECT oid, relname, relkind FROM pg_class WHERE relnamespace = %s::regnamespace ORDER BY 1"
)
_FUNCTIONS_WITH_SEARCH_PATH = (
    "SELECT proname FROM pg_proc "
    "WHERE pronamespace = %s::regnamespace AND proconfig::text ~ 'search_path='"
)
_MAX_BYTES = 2 << 20  # Deleted rows stay in the files, where they would slow later tests.


class SpareSchema:
    """Remember a schema as `init` has just left it, and restore that state on request."""

    def __init__(self, uri, name):
        self._name, self._db = name, psycopg.connect(uri, autocommit=True)
        # As a replica, this connection runs no triggers and checks no foreign keys.
        self._db.execute("SET session_replication_role = replica; SET lock_timeout = '1s'")
        self._db.execute(f"SET search_path = {name}")
        relations = self._rows(_RELATIONS, name)
        self._first_structure = self._structure()
        tables = [each for _, each, kind in relations if kind == "r"]
        self._restore = [f"LOCK {', '.join(tables)}"]  # This waits for a killed writer's backend.
        for table in tables:
            ((rows,),) = self._rows(f"SELECT json_agg(t)::text FROM {table} t")
            self._restore.append(f"DELETE FROM {table}")
            if rows:
                source = f"json_populate_recordset(NULL::{table}, {quote(rows)})"
                self._restore.append(f"INSERT INTO {table} SELECT * FROM {source}")
        for sequence in (each for _, each, kind in relations if kind == "S"):
            ((last, called),) = self._rows(f"SELECT last_value, is_called FROM {sequence}")
            self._restore.append(f"SELECT setval('{sequence}', {last}, {called})")
        for (function,) in self._rows(_FUNCTIONS_WITH_SEARCH_PATH, name):
            self._restore.append(f"ALTER FUNCTION {function} SET search_path FROM CURRENT")

    def reuse_as(self, name):
        """Restore the schema under a new name. Return False if a test has altered or filled it."""
        rename = f"ALTER SCHEMA {self._name} RENAME TO {name}; SET search_path = {name}"
        try:
            if self._structure() != self._first_structure or self._bytes() > _MAX_BYTES:
                return False
            self._db.execute("; ".join([rename, *self._restore]))
        except psycopg.Error:  # A test has dropped the schema, or something still holds a lock.
            return False
        self._name = name
        return True

    def close(self):
        self._db.close()

    def _oids(self):
        return [oid for oid, _, _ in self._rows(_RELATIONS, self._name)]

    def _structure(self):
        return self._rows(_STRUCTURE, self._oids())

    def _bytes(self):
        total = "SELECT sum(pg_relation_size(each)) FROM unnest(%s::oid[]) AS each"
        return self._rows(total, self._oids())[0][0]

    def _rows(self, query, *params):
        return self._db.execute(query, params or None).fetchall()
