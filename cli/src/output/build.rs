//! What a build did, and what one would do.

use graphcube_error::Result;
use graphcube_planner::units::{counted, show_bytes, show_count};
use graphcube_scheduler::build::{Advice, Mode, Summary};
use itertools::Itertools;

use super::{Cell, Sheet, print_json, print_line};
use crate::args::Format;

pub fn print_summary(summary: &Summary, format: Format) -> Result<()> {
    let Summary {
        version,
        mode,
        edges_read,
        edges_skipped,
        seconds,
        vertices,
        edges,
        views,
        cells,
        bytes,
        ..
    } = *summary;
    match format {
        Format::Json => return print_json(summary),
        Format::Csv => {
            let header =
                ["version", "mode", "edges_read", "edges_skipped", "seconds", "views", "cells", "bytes"];
            let counts = [edges_read, edges_skipped].map(Cell::number);
            let sizes = [views, cells, bytes].map(Cell::number);
            let row = [
                &[Cell::number(version), Cell::text(mode.name())],
                &counts[..],
                &[Cell::number(seconds)],
                &sizes,
            ];
            return Sheet::new(header).with_rows([row.concat()]).print(format);
        }
        Format::Table => {}
    }
    let read = counted(edges_read, "edge", "edges");
    let skipped =
        if edges_skipped > 0 { format!(", {} skipped", show_count(edges_skipped)) } else { String::new() };
    print_line(match mode {
        Mode::Unchanged => format!("Version {version} is up to date."),
        _ => format!("Built version {version} in {seconds:.2} s ({}; {read} read{skipped}).", mode.name()),
    })?;
    print_line(format!(
        "{} and {}; {} with {} in {}.",
        counted(vertices, "vertex", "vertices"),
        counted(edges, "edge", "edges"),
        counted(views, "view", "views"),
        counted(cells, "cell", "cells"),
        show_bytes(bytes)
    ))?;
    for change in &summary.changes {
        print_line(format!("  {}: {}; {}.", change.table, change.what, change.cost))?;
    }
    summary.executors.iter().try_for_each(|executors| {
        print_line(format!(
            "Tasks per executor: {}.",
            executors.iter().map(|(id, n)| format!("{id}: {n}")).join(", ")
        ))
    })
}

pub fn print_advice(advice: &Advice, format: Format) -> Result<()> {
    let cost = |cost: f64| Cell::count(cost.round() as u64, format);
    let picks = advice.views.iter().zip(1..).map(|(view, rank)| {
        [
            Cell::number(rank),
            Cell::text(&view.of),
            Cell::text(view.dimensions.join(", ")),
            Cell::count(view.rows, format),
            Cell::bytes(view.bytes, format),
            cost(view.benefit),
            Cell::bytes(view.total_bytes, format),
            cost(view.cost),
        ]
    });
    let header = ["pick", "of", "dimensions", "rows", "bytes", "benefit", "total_bytes", "cost"];
    Sheet::new(header).with_rows(picks).print(format)?;
    if format == Format::Csv {
        return Ok(());
    }
    print_line(
        "Sizes are estimates. Cost is the rows that a query is expected to read, and benefit the rows saved.",
    )?;
    print_line(match advice.budget_bytes {
        Some(bytes) => format!("The budget is {}. At others:", show_bytes(bytes)),
        None => "At other budgets:".to_owned(),
    })?;
    let points = advice.curve.iter().map(|point| (point.budget_bytes, point.views, point.cost));
    let points = [(0, 0, advice.cost_without_views)].into_iter().chain(points);
    Sheet::new(["budget", "views", "cost"])
        .with_rows(
            points.map(|(bytes, views, rows)| [Cell::bytes(bytes, format), Cell::number(views), cost(rows)]),
        )
        .print(format)
}
