"""A thousand nights: whether a night's work, the store and a query's requests stay in line with the data."""

from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path
from statistics import median

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from matplotlib import rc_context
from matplotlib.figure import Figure

from .graphs import Graphs
from .product import run, scratch

PLOT = Path(__file__).parent.parent / "docs/nights.svg"
NIGHTS, LOOK_EVERY, LATE_EVERY = 1000, 25, 10
ACCOUNTS, PER_DAY = 100_000, 50_000
SPEC = """[vertices.account]
source = "accounts.parquet"
id = "id"
dimensions = ["branch"]

[edges.transfer]
source = "transfers"
from = { vertex = "account", column = "payer" }
to = { vertex = "account", column = "payee" }
dimensions = ["day"]
measures = ["sum(amount)", "max(amount)"]

[materialize]
budget = "all"

[refresh]
keep = "0s"
"""


@dataclass(frozen=True)
class Look:
    """The store after `gc`."""

    night: int
    files: int
    stored_bytes: int
    view_bytes: int
    # A query makes a few requests for each file of the view that answers it.
    most_files_of_a_view: int


def write_accounts(folder: Path, count: int) -> None:
    ids = np.arange(count)
    pq.write_table(pa.table({"id": ids * 7919, "branch": ids % 100}), folder / "accounts.parquet")


def write_day(folder: Path, day: int, accounts: int, rows: int) -> None:
    random = np.random.default_rng([day, rows])
    ends = {end: random.integers(accounts, size=rows) * 7919 for end in ("payer", "payee")}
    file = folder / f"transfers/day={date(2025, 1, 1) + timedelta(day)}/part.parquet"
    file.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(ends | {"amount": random.integers(10_000, size=rows)}), file)


def look(folder: Path, night: int) -> Look:
    run("gc", folder)
    sizes = [file.stat().st_size for file in (folder / ".graphcube").rglob("*") if file.is_file()]
    views = run("status", folder).output["views"]
    view_bytes, most_files = sum(view["bytes"] for view in views), max(len(view["files"]) for view in views)
    return Look(night, len(sizes), sum(sizes), view_bytes, most_files)


def plot(seconds: list[float], written: list[int], looks: list[Look]) -> None:
    figure = Figure(figsize=(7.2, 4.6), layout="constrained")
    (time, writes), (files, size) = figure.subplots(2, 2, sharex=True)
    nights = [one.night for one in looks]
    time.plot(seconds, linewidth=0.5)
    writes.plot([count / 2**20 for count in written], linewidth=0.5)
    files.plot(nights, [one.files for one in looks], label="in the store")
    files.plot(nights, [one.most_files_of_a_view for one in looks], label="read by a query, at most")
    size.plot(nights, [one.stored_bytes / 2**20 for one in looks], label="the store")
    size.plot(nights, [one.view_bytes / 2**20 for one in looks], label="its views", linestyle="--")
    time.set(ylabel="seconds a night", ylim=0)
    writes.set(ylabel="MiB written a night", ylim=0)
    files.set(xlabel="night", ylabel="files", ylim=0)
    size.set(xlabel="night", ylabel="MiB")
    files.legend()
    size.legend()
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "graphcube"}):
        figure.savefig(PLOT, metadata={"Date": None, "Creator": None})


def a_thousand(graphs: Graphs) -> None:
    """a new day and new accounts for 1,000 nights, with late rows in every tenth"""
    first, rows = int(ACCOUNTS * graphs.scale), int(PER_DAY * graphs.scale)
    builds, looks = [], []
    with scratch() as folder:
        (folder / "cube.toml").write_text(SPEC)
        for night in range(1, NIGHTS + 1):
            accounts = first + night * max(1, first // 1000)
            write_accounts(folder, accounts)
            write_day(folder, night, accounts, rows)
            if night % LATE_EVERY == 0:
                write_day(folder, night - 3, accounts, rows + rows // 10)
            builds.append(run("build", folder))
            if night % LOOK_EVERY == 0:
                looks.append(look(folder, night))
        full = run("build", folder, "--full")
    if full.output["cells"] != builds[-1].output["cells"]:
        raise SystemExit("the last night differs from a full build")
    seconds, written = [one.seconds for one in builds], [one.output["bytes_written"] for one in builds]
    for last in (one for one in looks if one.night in (100, NIGHTS)):
        recent = slice(last.night - 50, last.night)
        print(
            f"night {last.night}: {median(seconds[recent]):.2f} s and {median(written[recent]) / 2**20:.2f} MiB in the "
            f"median, {max(seconds[recent]):.2f} s and {max(written[recent]) / 2**20:.2f} MiB at most. {last.files} files "
            f"of {last.stored_bytes / 2**20:.1f} MiB, {last.most_files_of_a_view} in one view"
        )
    print(f"a full build: {full.seconds:.2f} s and {full.output['bytes_written'] / 2**20:.1f} MiB")
    plot(seconds, written, looks)
