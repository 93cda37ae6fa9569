"""The engine as a guest in Python's process: threads, signals, progress, forks and the end."""

import _thread
import importlib.metadata
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import pyarrow as pa
import pytest

import graphcube
from conftest import ENDLESS, ROOT, one, posix, python, spec, tables
from graphcube import Cube

PAGROL = ROOT / "examples/pagrol"


@contextmanager
def interrupted() -> Iterator[None]:
    """The thread that presses Ctrl-C can run only if the call has released the GIL."""
    presser = threading.Timer(0.5, _thread.interrupt_main)
    with pytest.raises(KeyboardInterrupt):
        presser.start()
        try:
            yield
        finally:
            presser.join()


@pytest.mark.parametrize("ask", [Cube.query, Cube.stream])
def test_ctrl_c_ends_a_query(cube: Cube, ask: Callable[[Cube, str], object]) -> None:
    with interrupted():
        ask(cube, ENDLESS)
    assert one(cube, "SELECT count(*) FROM calls") == 7


@pytest.mark.parametrize("text", [f"SELECT 1 UNION ALL {ENDLESS}", "SELECT * FROM range(1000000000000)"])
def test_ctrl_c_ends_a_stream_that_another_library_reads(cube: Cube, text: str) -> None:
    reader = pa.RecordBatchReader.from_stream(cube.stream(text))
    with interrupted(), suppress(pa.ArrowInvalid):
        deque(reader, maxlen=0)


def test_ctrl_c_ends_a_build_that_then_leaves_nothing() -> None:
    endless = spec(query=f"SELECT * FROM source WHERE minutes < ({ENDLESS})")
    cube = graphcube.open(endless, tables=tables(), store="store")
    with interrupted():
        cube.build()
    assert cube.status()["version"] is None
    assert [path for path in Path("store").rglob("*") if path.is_file()] == []


def test_threads_share_a_cube_and_its_first_build() -> None:
    cube = graphcube.open(spec(), tables=tables())
    with ThreadPoolExecutor(4) as pool:
        counts = pool.map(
            lambda n: one(cube, "SELECT count(*) FROM calls WHERE caller <= $1", [n]), [10, 20, 30, 40]
        )
        assert list(counts) == [2, 4, 6, 7]
    assert cube.status()["version"] == 1


@pytest.mark.parametrize("shown", [True, False, None])
def test_a_build_shows_progress_and_wipes_it(capsys: pytest.CaptureFixture[str], shown: bool | None) -> None:
    graphcube.open(spec(), tables=tables(), progress=shown).build()
    out, err = capsys.readouterr()
    assert (out, " s" in err, err.endswith(" \r")) == ("", bool(shown), bool(shown))


def test_a_cube_follows_its_store_and_logs_its_queries() -> None:
    count = "SELECT src_nation, count(*) FROM tie GROUP BY 1"
    with graphcube.open(PAGROL, store="store") as cube:
        assert cube.query(count).version == 1
        graphcube.open(PAGROL, store="store").build(full=True)
        assert cube.query(count).version == 2
    assert one(graphcube.open(PAGROL, store="store"), "SELECT count(*) FROM graphcube.queries") == 1


def test_damage_is_an_error_but_no_mistake() -> None:
    cube = graphcube.open(spec(), tables=tables(), store="store")
    cube.build()
    for path in Path("store").rglob("*.parquet"):
        path.unlink()
    with pytest.raises(graphcube.Error, match="damaged") as raised:
        cube.query("SELECT * FROM calls")
    assert not isinstance(raised.value, graphcube.Mistake)


def test_it_needs_no_other_package() -> None:
    assert all("extra ==" in need for need in importlib.metadata.requires("graphcube") or [])
    code = """
        import sys
        sys.modules.update(dict.fromkeys(["numpy", "pandas", "polars", "pyarrow", "networkx"]))
        import graphcube
        cube = graphcube.open(sys.argv[1], store="store")
        print(list(cube.query("SELECT count(*) AS n FROM tie")), cube.graph("gender"))
        try:
            cube.graph().to_networkx()
        except graphcube.Error as error:
            print(error)
    """
    assert python(code, PAGROL).splitlines() == [
        "[{'n': 17}] <graphcube.Graph with 2 nodes and 3 edges>",
        "to_networkx() needs networkx; run `pip install networkx`",
    ]
    assert list(Path("store/leases").iterdir()) == []


@posix
def test_a_fork_is_refused_and_leaves_the_parent_its_store() -> None:
    code = """
        import os, sys, warnings, graphcube
        warnings.simplefilter("ignore", DeprecationWarning)
        cube = graphcube.open(graphcube.init(sys.argv[1:]))
        cube.build()
        if os.fork() == 0:
            try:
                cube.query("SELECT 1")
            except graphcube.Mistake as error:
                print(error)
            sys.exit()
        os.wait()
        print(len(cube.query("SELECT * FROM ties")), cube.store, sep="\\n")
    """
    refusal, rows, store = python(code, *PAGROL.glob("*.csv")).splitlines()
    assert ("spawn" in refusal, rows, Path(store).exists()) == (True, "17", False)


def test_the_stubs_describe_the_native_module() -> None:
    subprocess.run(
        [
            sys.executable,
            "-m",
            "mypy.stubtest",
            "graphcube._native",
            "--mypy-config-file",
            ROOT / "python/pyproject.toml",
        ],
        check=True,
    )
