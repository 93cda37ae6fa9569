//! `init`: a spec from a look at files.

use std::path::Path;

use graphcube_error::Result;
use graphcube_init::{Found, propose};
use graphcube_planner::refuse;
use graphcube_store::storage::{Storage, local_url};

use crate::args::{
    Format, {self},
};
use crate::export::{folder_of, save};
use crate::output::{Cell, Sheet, print, print_line, say};

/// A word for a shell to read back as it is.
fn quoted(word: &str) -> String {
    let is_plain = word.chars().all(|c| c.is_alphanumeric() || "._-/".contains(c));
    if is_plain { word.to_owned() } else { format!("'{}'", word.replace('\'', r"'\''")) }
}

pub async fn init(args: &args::Init) -> Result<()> {
    let (path, to_terminal) = (&args.output, args.output == Path::new("-"));
    let refuse_to_overwrite = || -> Result<()> {
        match path.symlink_metadata() {
            Ok(_) if !args.force && !to_terminal => {
                refuse!("{} exists; add --force to replace it, or choose another --output", path.display())
            }
            _ => Ok(()),
        }
    };
    refuse_to_overwrite()?;
    let (working, home) = (local_url(Path::new("."))?, local_url(folder_of(path))?);
    let proposal = propose(&Storage::default(), &args.paths, &working, &home).await?;
    proposal.warnings.iter().for_each(|warning| say(format_args!("warning: {warning}")));
    let say_doubts = || proposal.doubts.iter().for_each(|doubt| say(format_args!("unclear: {doubt}")));
    if to_terminal {
        say_doubts();
        return print(&proposal.spec);
    }
    refuse_to_overwrite()?;
    save(path, &proposal.spec)?;

    let row = |found: &Found| {
        let kind = found.ends.as_ref().map_or("vertices".to_owned(), |[from, to]| format!("{from} → {to}"));
        let rows = found.rows.map_or(Cell::Blank, |rows| Cell::count(rows, Format::Table));
        let [dimensions, measures] =
            [&found.dimensions, &found.measures].map(|names| Cell::text(names.join(", ")));
        // Rounded down, so that 100% means all.
        let matched = found
            .matched
            .map_or(Cell::Blank, |share| Cell::Number(format!("{}%", (share * 1000.0).floor() / 10.0)));
        [Cell::text(&found.name), Cell::text(kind), rows, matched, dimensions, measures]
    };
    Sheet::new(["table", "holds", "rows", "ends matched", "dimensions", "measures"])
        .with_rows(proposal.tables.iter().map(row))
        .print(Format::Table)?;
    say_doubts();
    let by = proposal.first_look.map(|dimension| format!(" --by {}", quoted(&dimension))).unwrap_or_default();
    let spec = quoted(&path.display().to_string());
    print_line(format!(
        "Wrote {spec}, whose comments say what was guessed. Next:\n  graphcube graph {spec}{by}"
    ))
}
