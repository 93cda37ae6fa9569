//! `graph`: one aggregate graph, printed or written to a file.

use graphcube_error::Result;

use super::{closing, read};
use crate::args::Graph;
use crate::export::Export;
use crate::output::{print_graph, print_pivot};
use crate::progress::Progress;
use crate::signals::stop_requested;

pub async fn graph(args: &Graph, progress: &Progress) -> Result<()> {
    let export = args.output.as_deref().map(|path| Export::new(path, true)).transpose()?;
    let (stop, format) = (stop_requested(), args.reading.target.format);
    let reader = read(&args.reading, progress, &stop).await?;
    let shown = async {
        export.iter().try_for_each(|export| export.check_spares_sources(&reader.manifest))?;
        let graph = reader.graph(&args.request(), !args.no_views).await?;
        match (&export, &args.pivot) {
            (Some(file), _) => file.graph(&graph),
            (None, Some(measure)) => print_pivot(&graph, measure, format),
            (None, None) => print_graph(&graph, format),
        }
    };
    closing(&reader, &stop, shown).await
}
