//! `graph`: its flags, which may only be added to, and where its result goes.

use std::path::PathBuf;

use clap::Args;
use graphcube_error::Result;
use graphcube_query::graph::GraphRequest;

use super::{closing, read};
use crate::args::Reading;
use crate::export::Export;
use crate::output::{print_graph, print_pivot};
use crate::progress::Progress;
use crate::signals::stop_requested;

const STEPS: &str = "Steps and differences";
const STRUCTURE: &str = "Structure";
const PRUNING: &str = "Pruning";

#[derive(Args)]
pub struct Graph {
    #[command(flatten)]
    pub reading: Reading,
    /// Dimensions to group by, as `name` or `table.name`
    #[arg(long, value_delimiter = ',', value_name = "A,B")]
    by: Vec<String>,
    /// Group targets by these instead, which makes a crossboid
    #[arg(long, value_delimiter = ',', value_name = "C")]
    across: Vec<String>,
    /// A filter about one table; may be repeated
    #[arg(long = "where", value_name = "SQL", allow_hyphen_values = true)]
    filters: Vec<String>,
    /// Keep only these labels and edge types
    #[arg(long, value_delimiter = ',', value_name = "NAME")]
    only: Vec<String>,
    /// Write to this .svg, .graphml, .gexf, .dot, .neo4j.csv, .parquet, .arrow, .csv, .json or .jsonl file
    #[arg(long, short, value_name = "FILE", conflicts_with = "format")]
    output: Option<PathBuf>,
    /// Answer from the base tables
    #[arg(long)]
    no_views: bool,
    /// Print each edge type as a matrix of this measure
    #[arg(long, value_name = "MEASURE", num_args = 0..=1, require_equals = true, default_missing_value = "count", conflicts_with_all = ["output", "suggest"])]
    pivot: Option<String>,

    /// Replace these dimensions by their next coarser level; `label` merges the labels
    #[arg(long, value_delimiter = ',', value_name = "A", help_heading = STEPS)]
    roll_up: Vec<String>,
    /// Add the next finer level of these dimensions
    #[arg(long, value_delimiter = ',', value_name = "A", help_heading = STEPS)]
    drill_down: Vec<String>,
    /// Subtract the graph that has this filter in place of --where; may be repeated
    #[arg(long, value_name = "SQL", allow_hyphen_values = true, help_heading = STEPS)]
    minus_where: Vec<String>,
    /// Subtract the graph of this version
    #[arg(long, value_name = "N", help_heading = STEPS)]
    minus_version: Option<u64>,

    /// Add each group's centralities and density, and the grouping's modularity and assortativity
    #[arg(long, help_heading = STRUCTURE)]
    metrics: bool,
    /// Add how far each group follows the edges among its label's vertices
    #[arg(long, help_heading = STRUCTURE)]
    significance: bool,
    /// Rank further groupings by their significance
    #[arg(long, conflicts_with = "output", help_heading = STRUCTURE)]
    suggest: bool,

    /// Keep the groups that pass, such as "count >= 10"
    #[arg(long, value_name = "SQL", help_heading = PRUNING)]
    nodes_having: Option<String>,
    /// Keep the edges that pass
    #[arg(long, value_name = "SQL", help_heading = PRUNING)]
    edges_having: Option<String>,
    /// Keep the largest groups of each label
    #[arg(long, value_name = "K", help_heading = PRUNING)]
    top_nodes: Option<usize>,
    /// Keep the largest edges of each type
    #[arg(long, value_name = "K", help_heading = PRUNING)]
    top_edges: Option<usize>,
    /// Order by this measure, largest first [default for the top ones: count]
    #[arg(long, value_name = "MEASURE", help_heading = PRUNING)]
    rank_by: Option<String>,
    /// Hide edges inside a group
    #[arg(long, help_heading = PRUNING)]
    no_loops: bool,
}

impl Graph {
    fn request(&self) -> GraphRequest {
        GraphRequest {
            by: self.by.clone(),
            across: self.across.clone(),
            filters: self.filters.clone(),
            only: self.only.clone(),
            roll_up: self.roll_up.clone(),
            drill_down: self.drill_down.clone(),
            minus_where: self.minus_where.clone(),
            nodes_having: self.nodes_having.clone(),
            edges_having: self.edges_having.clone(),
            rank_by: self.rank_by.clone(),
            minus_version: self.minus_version,
            metrics: self.metrics,
            significance: self.significance,
            suggest: self.suggest,
            top_nodes: self.top_nodes,
            top_edges: self.top_edges,
            no_loops: self.no_loops,
        }
    }
}

pub async fn graph(args: &Graph, progress: &Progress) -> Result<()> {
    let export = args.output.as_deref().map(|path| Export::new(path, true)).transpose()?;
    let (stop, format) = (stop_requested(), args.reading.target.format);
    let reader = read(&args.reading, progress, &stop).await?;
    let shown = async {
        export.iter().try_for_each(|export| export.check_spares_sources(&reader))?;
        let graph = reader.graph(&args.request(), !args.no_views).await?;
        match (&export, &args.pivot) {
            (Some(file), _) => file.graph(&graph),
            (None, Some(measure)) => print_pivot(&graph, measure, format),
            (None, None) => print_graph(&graph, format),
        }
    };
    closing(&reader, &stop, shown).await
}
