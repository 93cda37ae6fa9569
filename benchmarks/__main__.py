import argparse
import tempfile
from pathlib import Path

from . import (
    builds,
    choices,
    cluster,
    distant,
    explorer,
    hops,
    load,
    nights,
    patterns,
    queries,
    rdf,
    refreshes,
    shapes,
    structure,
)
from .graphs import Graphs

BENCHMARKS = {
    "build": builds.beside_duckdb,
    "csv": builds.from_csv,
    "ledger": builds.of_a_ledger,
    "multitude": builds.past_memory,
    "shapes": shapes.beside_duckdb,
    "scaling": shapes.by_size,
    "memory": builds.within_memory,
    "refresh": refreshes.of_each_kind,
    "nights": nights.a_thousand,
    "budget": queries.by_budget,
    "base": queries.on_base_tables,
    "patterns": patterns.beside_others,
    "hops": hops.beside_others,
    "structure": structure.beside_igraph,
    "rdf": rdf.beside_oxigraph,
    "explorer": explorer.drill_down,
    "planning": choices.twenty_dimensions,
    "cluster": cluster.scaling,
    "executors": cluster.on_other_graphs,
    "distant": distant.by_executors,
    "load": load.serving,
}

parser = argparse.ArgumentParser(
    prog="benchmarks/run",
    formatter_class=argparse.RawDescriptionHelpFormatter,
    epilog="\n".join(f"  {name:10} {run.__doc__}" for name, run in BENCHMARKS.items()),
)
parser.add_argument("names", nargs="*", metavar="NAME", help="the benchmarks to run [default: build]")
parser.add_argument("--scale", type=float, default=1.0, help="of the generated graphs")
parser.add_argument("--estimates", nargs="+", type=Path, metavar="SPEC", help="judge size estimates on these")
parser.add_argument("--builds", nargs="+", type=Path, metavar="SPEC", help="time the builds of these")
parser.add_argument("--folder", type=Path, default=Path(tempfile.gettempdir()) / "graphcube-benchmarks")
arguments = parser.parse_args()
if unknown := set(arguments.names) - set(BENCHMARKS):
    parser.error(f"there is no benchmark {unknown.pop()}")
if arguments.estimates:
    choices.estimates(arguments.estimates)
if arguments.builds:
    builds.of_specs(arguments.builds)
for name in arguments.names or ([] if arguments.estimates or arguments.builds else ["build"]):
    BENCHMARKS[name](Graphs(arguments.folder, arguments.scale))
