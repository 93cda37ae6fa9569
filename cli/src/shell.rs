//! The shell of `query`: history, completion of names, and a few backslash commands.

use std::path::PathBuf;
use std::time::Instant;

use clap::ValueEnum;
use graphcube_error::{Error, Result};
use graphcube_planner::refuse;
use graphcube_query::script;
use itertools::Itertools;
use rustyline::completion::Completer;
use rustyline::error::ReadlineError;
use rustyline::history::DefaultHistory;
use rustyline::validate::{ValidationContext, ValidationResult, Validator};
use rustyline::{CompletionType, Config, Context, Editor};

use crate::args::Format;
use crate::output::{
    Cell, Sheet, say, {self},
};
use crate::printer::Printer;

const HELP: &str = "\
End a query with ; and press Tab to complete a name. Ctrl-C stops a query.
  \\d [TABLE]               the tables, or the columns of one
  \\views                   the stored views
  \\explain                 show routes in place of rows, or rows again
  \\format table|csv|json
  \\q                       leave";
const KEYWORDS: &str = "SELECT FROM WHERE GROUP BY HAVING ORDER LIMIT DISTINCT JOIN EXPLAIN ROLLUP WITH UNION MATCH OPTIONAL \
    RETURN count sum avg";

/// The words that can be completed.
struct Words(Vec<String>);

impl Completer for Words {
    type Candidate = String;

    fn complete(&self, line: &str, at: usize, _: &Context<'_>) -> rustyline::Result<(usize, Vec<String>)> {
        let starting = |in_word: fn(char) -> bool| {
            let start = line[..at].trim_end_matches(in_word).len();
            let typed = line[start..at].to_lowercase();
            (
                start,
                self.0.iter().filter(|word| word.to_lowercase().starts_with(&typed)).cloned().collect_vec(),
            )
        };
        // `views.x` is one name, and `c.kind` a name after an alias.
        let qualified = starting(|c| c.is_alphanumeric() || "_.".contains(c));
        Ok(if qualified.1.is_empty() { starting(|c| c.is_alphanumeric() || c == '_') } else { qualified })
    }
}

impl Validator for Words {
    fn validate(&self, context: &mut ValidationContext) -> rustyline::Result<ValidationResult> {
        let ended = command(context.input()).is_some() || script::split(context.input()).1;
        Ok(if ended { ValidationResult::Valid(None) } else { ValidationResult::Incomplete })
    }
}

impl rustyline::hint::Hinter for Words {
    type Hint = String;
}
impl rustyline::highlight::Highlighter for Words {}
impl rustyline::Helper for Words {}

fn command(input: &str) -> Option<&str> {
    match input.trim().trim_end_matches(';') {
        "quit" | "exit" => Some("q"),
        "help" => Some("?"),
        other => other.strip_prefix('\\'),
    }
}

fn words(printer: &Printer) -> Words {
    let tables = &printer.reader.snapshot.tables;
    let columns = tables.0.iter().flat_map(|table| &table.model.fields).filter(|field| !field.hidden);
    let names = tables.names().into_iter().chain(columns.map(|field| field.name.as_str())).map(quoted);
    let views = printer.reader.manifest.views().map(|view| format!("views.{}", view.name));
    let fixed = KEYWORDS.split(' ').chain(["graphcube.views", "graphcube.versions", "graphcube.queries"]);
    Words(names.chain(views).chain(fixed.map(String::from)).sorted().dedup().collect())
}

fn quoted(name: &str) -> String {
    match name.chars().all(|c| c.is_alphanumeric() || c == '_') {
        true => name.to_owned(),
        false => format!("\"{}\"", name.replace('"', "\"\"")),
    }
}

fn history_file() -> Option<PathBuf> {
    std::env::var_os("GRAPHCUBE_HISTORY")
        .map(PathBuf::from)
        .or_else(|| Some(std::env::home_dir()?.join(".graphcube_history")))
}

pub async fn run(mut printer: Printer) -> Result<()> {
    let failed = |error: ReadlineError| Error::Unavailable(format!("cannot use the terminal: {error}"));
    let config = Config::builder().completion_type(CompletionType::List).auto_add_history(true);
    let mut editor =
        Editor::<_, DefaultHistory>::with_config(config.max_history_size(1000).map_err(failed)?.build())
            .map_err(failed)?;
    editor.set_helper(Some(words(&printer)));
    // History is a convenience, and the home folder may be missing or read-only.
    history_file().and_then(|file| editor.load_history(&file).ok());
    let manifest = &printer.reader.manifest;
    say(format!(
        "Version {} of `{}`. End a query with ; or type \\? for help.",
        manifest.version, manifest.name
    ));
    loop {
        let input = match editor.readline("graphcube> ") {
            Ok(input) if command(&input) != Some("q") => input,
            Ok(_) | Err(ReadlineError::Eof) => return Ok(()),
            Err(ReadlineError::Interrupted) => continue,
            Err(error) => return Err(failed(error)),
        };
        history_file().and_then(|file| editor.append_history(&file).ok());
        tokio::select! {
            _ = tokio::signal::ctrl_c() => say("interrupted"),
            outcome = handle(&mut printer, &input) => match outcome {
                Err(error) if error == output::closed() => return Ok(()),
                Err(error) => say(format!("error: {error}")),
                Ok(()) => {}
            },
        }
    }
}

async fn handle(printer: &mut Printer, input: &str) -> Result<()> {
    let Some(command) = command(input) else {
        for (_, text) in script::split(input).0 {
            let began = Instant::now();
            printer.answer(text, None).await?;
            say(format!("{:.1} ms", began.elapsed().as_secs_f64() * 1000.0));
        }
        return Ok(());
    };
    match command.split_once(' ').map_or((command, ""), |(name, rest)| (name, rest.trim())) {
        ("?" | "h", _) => say(HELP),
        ("d" | "dt", "") => {
            let rows = printer.reader.manifest.tables.iter().map(|table| {
                let dimensions = Cell::text(table.spec.dimensions.join(", "));
                [Cell::text(&table.spec.name), Cell::count(table.totals.rows, Format::Table), dimensions]
            });
            Sheet::new(["table", "rows", "dimensions"]).with_rows(rows).print(Format::Table)?;
        }
        ("d", table) => printer.answer(&format!("DESCRIBE {table}"), None).await?,
        ("views", _) => printer.answer("SELECT name, rows, bytes, hits FROM graphcube.views", None).await?,
        ("explain", _) => {
            printer.explain = !printer.explain;
            say(if printer.explain { "Showing routes." } else { "Showing rows." });
        }
        ("format", name) => match Format::from_str(name, true) {
            Ok(format) => printer.format = format,
            Err(_) => refuse!("the formats are table, csv and json"),
        },
        (name, _) => refuse!("unknown command \\{name}; \\? lists them"),
    }
    Ok(())
}
