"""A graph OLAP engine, in this process.

    tables = {"people": people, "calls": calls}          # pandas, Polars or Arrow
    cube = graphcube.open(graphcube.init(tables), tables=tables)
    cube.query("SELECT src_city, count(*) FROM calls GROUP BY 1").to_pandas()
    cube.graph(by="city").to_networkx()

Calls release the GIL, and Ctrl-C cancels them. Failures raise `Error`.
"""

from ._cube import Cube, open
from ._graph import Graph
from ._native import Error, Mistake, __version__
from ._progress import CubeWarning
from ._rows import Result, Rows, Stream
from ._spec import Proposal, init

__all__ = [
    "Cube",
    "CubeWarning",
    "Error",
    "Graph",
    "Mistake",
    "Proposal",
    "Result",
    "Rows",
    "Stream",
    "__version__",
    "init",
    "open",
]
