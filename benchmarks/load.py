"""A server on loopback: one client's latency, then many clients through repeated refreshes."""

import time
from concurrent.futures import ThreadPoolExecutor
from itertools import cycle, islice
from statistics import median, quantiles

from . import product
from .graphs import Graphs
from .product import Client, memory_mib, scratch

CLIENTS, REFRESHES, ADDED = 32, 160, 10_000
QUERIES = [
    f"SELECT {keys}, count(*) AS n, sum(strength) FROM knows GROUP BY ALL"
    for keys in ("src_nation, dst_nation", "year, kind", "src_gender, dst_profession", "dst_nation, year")
]


def summary(seconds: list[float]) -> str:
    return f"median {1000 * median(seconds):.2f} ms, 99th percentile {1000 * quantiles(seconds, n=100)[98]:.1f} ms"


def serving(graphs: Graphs) -> None:
    """latency and steadiness of `serve`"""
    graph, done = graphs["dense"], False
    with (
        scratch() as folder,
        product.serving(graph.spec(folder, rest='[refresh]\nkeep = "0s"'), "--cache", "16MB") as (
            address,
            server,
        ),
    ):
        client = Client(address)
        print("one client:", summary([client.query(query)[0] for query in islice(cycle(QUERIES), 2000)]))

        def ask(_: int) -> list[float]:
            own, times, newest = Client(address), [], 0
            for query in islice(cycle(QUERIES), 100_000):
                seconds, answer = own.query(query)
                # Each version has a known number of edges, so one that is mixed with another shows.
                expected = graph.shape.edges + ADDED * (answer["version"] - 1)
                if sum(row["n"] for row in answer["rows"]) != expected or answer["version"] < newest:
                    raise RuntimeError(f"a mixed or older version: {query}")
                newest = answer["version"]
                times.append(seconds)
                if done:
                    break
            return times

        for number in range(REFRESHES):
            graph.write_edges(folder / f"{number}.parquet", ADDED, 100 + number)
        with ThreadPoolExecutor(CLIENTS) as pool:
            began, results, memory = time.perf_counter(), pool.map(ask, range(CLIENTS)), []
            try:
                for number in range(REFRESHES):
                    (folder / f"{number}.parquet").rename(folder / f"more/{number}.parquet")
                    client.post("/api/refresh", {"wait": True})
                    memory.append(memory_mib(server, "VmRSS"))
            finally:
                done = True
            times = [seconds for own in results for seconds in own]
        rate = len(times) / (time.perf_counter() - began)
    print(
        f"{CLIENTS} clients through {REFRESHES} refreshes: {len(times):,} right answers, {rate:.0f} a second, {summary(times)}"
    )
    quarters = [memory[start : start + REFRESHES // 4] for start in range(0, REFRESHES, REFRESHES // 4)]
    print("resident MiB, median of each quarter of the run:", *(round(median(part)) for part in quarters))
