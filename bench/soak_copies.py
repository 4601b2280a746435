"""Compares the rows that the soak saw in history.db with those in the archive and in PostgreSQL at the end."""

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import duckdb

from soak_checks import Findings


class Table(NamedTuple):
    name: str
    key: str
    # With their types in DuckDB.
    columns: dict[str, str]

    def select(self, ts_us: str = "ts_us") -> str:
        return ", ".join(ts_us if name == "ts_us" else name for name in self.columns)


# Without `hold_us`, which history.db alone cuts short after a crash.
SAMPLES = Table(
    "samples",
    "run, encoder, seq",
    {"run": "BIGINT", "encoder": "TEXT", "seq": "BIGINT", "ts_us": "BIGINT", "position": "DOUBLE", "velocity": "DOUBLE"}
    | {"counts": "BIGINT", "quality": "TEXT", "alarms": "TEXT", "gateway": "TEXT", "unit": "TEXT"}
    | {"clock_synced": "BOOLEAN"},
)
EVENTS = Table(
    "events",
    "run, id",
    {"run": "BIGINT", "id": "BIGINT", "ts_us": "BIGINT"}
    | dict.fromkeys(("gateway", "encoder", "kind", "code", "severity", "message", "data"), "TEXT"),
)
# PostgreSQL writes JSON with its own spaces, order of keys and form of numbers.
NORMAL_FORMS = {
    "alarms": "replace(alarms, ' ', '')",
    "data": """(SELECT list((fullkey, coalesce(try_cast(atom AS DOUBLE)::TEXT, atom::TEXT)) ORDER BY fullkey)
                FROM json_tree(data))""",
}


class Copies:
    """Keeps a CSV file of each table for each place: `stored`, `history` (what is left in it) and `postgres`."""

    def __init__(self, folder: Path, archive: Path, findings: Findings) -> None:
        self.folder = folder
        self.archive = archive
        self.findings = findings
        folder.mkdir()

    def file(self, place: str, table: Table) -> Path:
        return self.folder / f"{place}-{table.name}.csv"

    def add(self, place: str, table: Table, rows: Iterable[Sequence[object]]) -> None:
        with self.file(place, table).open("a", newline="") as file:
            csv.writer(file, lineterminator="\n").writerows(rows)

    def compare(self, table: Table, runs: set[int], killed_runs: set[int], complete_since: float) -> str:
        """Compares the rows of `runs`, and returns the figures in words.

        Before `complete_since`, retention may have deleted rows that the soak had not read. For those, the archive
        stands in.
        """
        with duckdb.connect(config={"memory_limit": "1GB", "temp_directory": str(self.folder / "spill")}) as db:
            self._load(db, table, runs)

            def expect_none(kind: str, query: str) -> None:
                count, first = db.execute(f"SELECT count(*), min(found) FROM ({query}) AS found").fetchall()[0]
                if count:
                    self.findings.add(kind, f"{count} {table.name}, such as {first}")

            key = table.key
            unstored = f"ANTI JOIN stored USING ({key})"
            db.execute(f"INSERT INTO stored FROM archive {unstored} WHERE ts_us / 1e6 < ?", [complete_since])
            if table is EVENTS:
                expect_none("an event is missing", "SELECT run FROM stored GROUP BY run HAVING count(*) < max(id)")
            for place, name in (("archive", "the archive"), ("postgres", "PostgreSQL")):
                expect_none(f"twice in {name}", f"SELECT {key} FROM {place} GROUP BY ALL HAVING count(*) > 1")
            for place, name in (("archive", "the archive"), ("history", "history.db"), ("postgres", "PostgreSQL")):
                changed = f"FROM stored SEMI JOIN {place} USING ({key}) ANTI JOIN {place} AS same USING ({key}, digest)"
                expect_none(f"changed in {name}", changed)
            archived_only = f"FROM stored ANTI JOIN history USING ({key})"
            expect_none("neither in the archive nor in history.db", f"{archived_only} ANTI JOIN archive USING ({key})")
            expect_none("not in PostgreSQL", f"FROM stored ANTI JOIN postgres USING ({key})")
            expect_none("in the archive but never stored", f"FROM archive {unstored}")
            # Live rows do not wait for the history's commit, so a kill can leave PostgreSQL with more.
            ends = f"SELECT run, max(ts_us) AS end_us FROM stored WHERE run IN {list(killed_runs)} GROUP BY run"
            expect_none(
                "in PostgreSQL but never stored",
                f"FROM postgres LEFT JOIN ({ends}) USING (run) {unstored} WHERE end_us IS NULL OR ts_us <= end_us",
            )
            counts = f"SELECT (SELECT count(*) FROM stored), (SELECT count(*) {archived_only})"
            stored, deleted = db.execute(counts).fetchall()[0]
        return f"{stored} {table.name}, {deleted} of them only in the archive"

    def _load(self, db: duckdb.DuckDBPyConnection, table: Table, runs: set[int]) -> None:
        """Makes a table for each place, with each row's key and a digest of all its columns."""
        dialect = "header = false, auto_detect = false, delim = ',', quote = '\"', escape = '\"'"
        sources = {
            place: f"read_csv('{self.file(place, table)}', columns = {table.columns}, {dialect})"
            for place in ("stored", "history", "postgres")
        }
        if files := [str(file) for file in self.archive.glob(f"{table.name}/*/*.parquet")]:
            sources["archive"] = f"(SELECT *, epoch_us(ts) AS ts_us FROM read_parquet({files}))"
        else:
            sources["archive"] = f"(FROM {sources['stored']} LIMIT 0)"
        values = ", ".join(NORMAL_FORMS.get(name, f"{name}::{kind}") for name, kind in table.columns.items())
        for place, source in sources.items():
            rows = f"SELECT {table.key}, ts_us, hash({values}) AS digest FROM {source}"
            db.execute(f"CREATE TABLE {place} AS {rows} WHERE run IN {list(runs)}")
