"""How fast views are chosen, and how good the estimates behind that are."""

import re
import shutil
from pathlib import Path

from .graphs import Graphs
from .product import run, scratch


def twenty_dimensions(graphs: Graphs) -> None:
    """`advise` on 20 dimensions, reading the graph included"""
    for materialize in ("", 'budget = "100MB"', "views = 50"):
        with scratch() as folder:
            advice = run("advise", graphs["wide"].spec(folder, materialize))
        print(
            f"{materialize or 'the default budget'}: {len(advice.output['views'])} views in {advice.seconds:.2f} s"
        )


def estimates(specs: list[Path]) -> None:
    """Compares the estimated size of every cuboid with its real one."""
    for original in specs:
        with scratch() as folder:
            shutil.copytree(original.parent, folder / "copy", ignore=shutil.ignore_patterns(".graphcube"))
            spec, text = (
                folder / "copy/whole.toml",
                re.sub(r"(?ms)^\[materialize\].*?(?=^\[|\Z)", "", original.read_text()),
            )
            spec.write_text(text + '\n[materialize]\nbudget = "all"\n')
            guessed = {
                (view["of"], *view["dimensions"]): view for view in run("advise", spec).output["views"]
            }
            run("build", spec)
            real = [view for view in run("status", spec).output["views"] if view["rows"] > 0]
        report = []
        for size in ("rows", "bytes"):
            ratios = [guessed[view["of"], *view["dimensions"]][size] / view[size] for view in real]
            errors = [max(ratio, 1 / ratio) for ratio in ratios]
            report.append(
                f"{size} within 2x for {sum(error <= 2 for error in errors)}, at worst {max(errors):.2f}x"
            )
        print(f"{original.parent.name}, {len(real)} cuboids: {'; '.join(report)}")
