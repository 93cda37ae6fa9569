//! Writes out the windows that a `WINDOW` clause names, and the frame that a window has by default.
//!
//! With `WINDOW w AS (PARTITION BY team)`, DataFusion reads `OVER (w ORDER BY age)` as `OVER (ORDER BY age)`, and it
//! finds no `w` in `QUALIFY` or `ORDER BY`.
//!
//! The default frame ends with the last row that ties with the current one. DataFusion ends it with the current row where
//! it takes the first key for unique, as it wrongly does after a `ROLLUP`.

use std::collections::HashMap;

use datafusion::sql::sqlparser::ast::{
    Expr, Ident, NamedWindowDefinition, NamedWindowExpr, OrderByExpr, Select, WindowFrame, WindowSpec,
    WindowType,
};
use graphcube_error::Result;
use graphcube_planner::refuse;

use super::aliases::after_grouping;
use crate::sql::tree::{Copies, Step, walk};

/// These look at no frame, and so may be ordered by types that can have no range.
const FRAMELESS: [&str; 8] =
    ["row_number", "rank", "dense_rank", "percent_rank", "cume_dist", "ntile", "lag", "lead"];

type Windows = HashMap<String, WindowSpec>;

pub(super) fn write_out_named_windows(
    select: &mut Select,
    order: &mut [OrderByExpr],
    copies: &mut Copies,
) -> Result<()> {
    let mut windows = Windows::new();
    for NamedWindowDefinition(name, window) in std::mem::take(&mut select.named_window) {
        let window = match window {
            NamedWindowExpr::NamedWindow(other) => find(&other, &windows, copies)?,
            NamedWindowExpr::WindowSpec(window) => complete(window, &windows, copies)?,
        };
        if windows.insert(name.value.clone(), window).is_some() {
            refuse!("the window `{name}` is defined twice");
        }
    }
    for expr in after_grouping(select, order) {
        walk(expr, &mut |expr| {
            if let Expr::Function(function) = expr
                && let Some(over) = function.over.take()
            {
                let mut window = match over {
                    WindowType::NamedWindow(name) => find(&name, &windows, copies)?,
                    WindowType::WindowSpec(window) => complete(window, &windows, copies)?,
                };
                if !window.order_by.is_empty()
                    && !FRAMELESS.contains(&function.name.to_string().to_lowercase().trim_matches('"'))
                {
                    window.window_frame.get_or_insert_with(WindowFrame::default);
                }
                function.over = Some(WindowType::WindowSpec(window));
            }
            Ok(Step::Into)
        })?;
    }
    Ok(())
}

fn find(name: &Ident, windows: &Windows, copies: &mut Copies) -> Result<WindowSpec> {
    let Some(window) = windows.get(&name.value) else {
        refuse!("the window `{name}` is not defined; add WINDOW {name} AS (…)");
    };
    copies.of(window)
}

/// `window` with what it takes from the one that it builds on.
fn complete(window: WindowSpec, windows: &Windows, copies: &mut Copies) -> Result<WindowSpec> {
    let Some(name) = &window.window_name else { return Ok(window) };
    let mut base = find(name, windows, copies)?;
    let replaces = !window.partition_by.is_empty()
        || (!window.order_by.is_empty() && !base.order_by.is_empty())
        || (window.window_frame.is_some() && base.window_frame.is_some());
    if replaces {
        refuse!("a window that builds on `{name}` may only add an ORDER BY or a frame that `{name}` lacks");
    }
    base.order_by.extend(window.order_by);
    base.window_frame = base.window_frame.or(window.window_frame);
    Ok(base)
}
