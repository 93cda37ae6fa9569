//! The flags of `graph`, and the request that they make.

use std::path::PathBuf;

use clap::Args;
use graphcube_query::graph::GraphRequest;

use super::Reading;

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
    pub output: Option<PathBuf>,
    /// Answer from the base tables
    #[arg(long)]
    pub no_views: bool,
    /// Print each edge type as a matrix of this measure
    #[arg(long, value_name = "MEASURE", num_args = 0..=1, require_equals = true, default_missing_value = "count", conflicts_with_all = ["output", "suggest"])]
    pub pivot: Option<String>,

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
    pub fn request(&self) -> GraphRequest {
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
