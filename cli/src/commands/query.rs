//! `query`: from the command line, a file, standard input or a shell.

use std::collections::VecDeque;
use std::io::{IsTerminal, Read};

use graphcube_coordinator::reader::Parameters;
use graphcube_error::{Error, Result};
use graphcube_planner::refuse;
use graphcube_query::{json, script};

use super::{closing, read};
use crate::args;
use crate::export::Export;
use crate::printer::Printer;
use crate::progress::Progress;
use crate::signals::stop_requested;

const MOST_SCRIPT_BYTES: u64 = 64 << 20;
/// So many queries of a script are planned while an earlier one runs.
const PLANNED_AHEAD: usize = 3;

fn read_script(name: &str, input: std::io::Result<impl Read>) -> Result<String> {
    let mut bytes = Vec::new();
    if let Err(error) = input.and_then(|input| input.take(MOST_SCRIPT_BYTES + 1).read_to_end(&mut bytes)) {
        refuse!("cannot read {name}: {error}");
    }
    if bytes.len() as u64 > MOST_SCRIPT_BYTES {
        return Err(Error::Limit(format!("{name} is larger than 64 MB; split it")));
    }
    graphcube_sources::read::document(&bytes, name)
}

/// `age=30` gives a number, and `city=Oslo`, `zip=007` and `code="30"` give text.
fn parameters(settings: &[String]) -> Result<Parameters> {
    let mut values = Vec::new();
    for setting in settings {
        let Some((name, text)) = setting.split_once('=').filter(|(name, _)| !name.is_empty()) else {
            refuse!("--param takes a name and a value, as in `city=Oslo`, not `{setting}`");
        };
        let value = match serde_json::from_str(text) {
            // JSON would round an integer of more than 64 bits.
            Ok(serde_json::Value::Number(number)) if number.is_f64() && !text.contains(['.', 'e', 'E']) => {
                text.into()
            }
            Ok(value) => value,
            Err(_) => text.into(),
        };
        let value = json::parameter(&value).map_err(|error| error.at(format!("--param {name}")))?;
        values.push((name.trim_start_matches('$').to_owned(), value));
    }
    Parameters::named(values)
}

pub async fn query(args: &args::Query, progress: &Progress) -> Result<()> {
    let name = args.file.as_ref().map_or("standard input".to_owned(), |file| file.display().to_string());
    let script = match (&args.text, &args.file) {
        (Some(text), _) => Some(text.clone()),
        (None, Some(file)) if file.as_os_str() != "-" => Some(read_script(&name, std::fs::File::open(file))?),
        (None, None) if std::io::stdin().is_terminal() => None,
        _ => Some(read_script(&name, Ok(std::io::stdin()))?),
    };
    let export = args.output.as_deref().map(|path| Export::new(path, false)).transpose()?;
    if export.is_some() && script.as_deref().is_none_or(|script| script::split(script).0.len() != 1) {
        refuse!("--output takes the rows of one query; give just one");
    }
    let parameters = parameters(&args.parameters)?;
    // In the shell, Ctrl-C ends a query and not the process.
    let stop = if script.is_some() { stop_requested() } else { Default::default() };
    let reader = read(&args.reading, progress, &stop).await?;
    let (format, explain, use_views) = (args.reading.target.format, args.explain, !args.no_views);
    let printer = Printer {
        reader: reader.clone(),
        format,
        export,
        parameters,
        explain,
        use_views,
        limit: args.query_timeout,
    };
    let work = async {
        printer.export.iter().try_for_each(|export| export.check_spares_sources(&reader.manifest))?;
        let Some(script) = &script else {
            reader.settle().await;
            return crate::shell::run(printer).await;
        };
        let (queries, _) = script::split(script);
        if queries.is_empty() && args.text.is_some() {
            refuse!("the query is empty; write one, or leave it out for a shell");
        }
        let mut later = queries.iter().skip(1).map(|(_, text)| printer.plan_ahead(text));
        let mut ahead: VecDeque<_> =
            [None].into_iter().chain(later.by_ref().take(PLANNED_AHEAD - 1)).collect();
        for (line, text) in &queries {
            ahead.extend(later.next());
            let placed = |error: Error| {
                if args.text.is_some() { error } else { error.at(format!("{name}, line {line}")) }
            };
            printer.answer(text, ahead.pop_front().flatten()).await.map_err(placed)?;
        }
        Ok(())
    };
    closing(&reader, &stop, work).await
}
