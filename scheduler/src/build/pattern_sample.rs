//! Draws the sample by which a pattern's views are sized: all the matches of some vertices of its largest label.

use arrow::array::RecordBatch;
use arrow::row::{Row, RowConverter, SortField};
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder};
use graphcube_catalog::pattern::cells::Request;
use graphcube_catalog::pattern::schema::Graph;
use graphcube_error::{Error, Result};
use graphcube_kernels::encode::Interner;
use graphcube_planner::pattern::sample::{MatchSample, SampledColumn};
use graphcube_planner::pattern::{Element, Pattern, Property, Statistics};
use itertools::Itertools;
use twox_hash::XxHash3_64;

use super::jobs::Jobs;

/// The matches aimed for, and the factor by which a sample may miss that.
const WANTED: usize = 1 << 15;
const SLACK: usize = 4;
const ATTEMPTS: usize = 3;
/// Fewer roots than this tell nothing of the others.
const FEWEST_ROOTS: f64 = 64.0;

/// Where even a few roots have too many matches to list, the sample has cells instead, and leaves out `ids`.
pub(super) async fn draw(
    jobs: &Jobs<'_>,
    graph: Graph<'_>,
    pattern: &Pattern,
    properties: &[Property],
    ids: &[Property],
) -> Result<MatchSample> {
    let vertices = |node: &usize| graph.rows(&pattern.nodes()[*node]);
    let root = (0..pattern.nodes().len()).max_by(|a, b| vertices(a).total_cmp(&vertices(b)));
    let root = root.ok_or_else(|| Error::internal("a pattern has no nodes"))?;
    let drawn = |one_in: u32| Request { sample: Some((root, one_in)), ..Request::all(graph, pattern) };
    let (sparsest, root) = ((vertices(&root) / FEWEST_ROOTS).clamp(1.0, 1e9), Element::Node(root).identity());

    let columns = [&root].into_iter().chain(properties).chain(ids).unique().cloned().collect_vec();
    let (mut one_in, mut best) =
        ((pattern.matches(&graph) / WANTED as f64).clamp(1.0, sparsest) as u32, None);
    for _ in 0..ATTEMPTS {
        let listed = drawn(one_in).list(&columns)?;
        let batches = up_to_limit(jobs, listed).await?;
        let rows = batches.as_ref().map(|batches| batches.iter().map(RecordBatch::num_rows).sum::<usize>());
        let next = match rows {
            Some(rows) if rows * SLACK < WANTED => f64::from(one_in) * (rows + 100) as f64 / WANTED as f64,
            Some(_) => f64::from(one_in),
            None => f64::from(one_in) * (SLACK * SLACK) as f64,
        };
        best = batches.map(|batches| (one_in, batches)).or(best);
        if std::mem::replace(&mut one_in, next.clamp(1.0, sparsest) as u32) == one_in {
            break;
        }
    }
    if let Some((one_in, batches)) = best {
        return sample(one_in, &columns, &batches);
    }
    let columns = [&root].into_iter().chain(properties).unique().cloned().collect_vec();
    let cells = drawn(sparsest as u32).cells(&columns, &[], true, None)?;
    match up_to_limit(jobs, cells.plan).await? {
        Some(batches) => sample(sparsest as u32, &columns, &batches),
        None => Err(Error::Limit("it has too many matches".to_owned())),
    }
}

/// The rows of `plan`, unless they are far more than wanted.
async fn up_to_limit(jobs: &Jobs<'_>, plan: LogicalPlan) -> Result<Option<Vec<RecordBatch>>> {
    let batches =
        jobs.collect(&LogicalPlanBuilder::from(plan).limit(0, Some(SLACK * WANTED))?.build()?).await?;
    Ok((batches.iter().map(RecordBatch::num_rows).sum::<usize>() < SLACK * WANTED).then_some(batches))
}

/// The first of the `columns` is the root's id.
fn sample(one_in: u32, columns: &[Property], batches: &[RecordBatch]) -> Result<MatchSample> {
    let column = |position: usize| {
        let (mut hashes, mut bytes) = (Vec::new(), 0);
        for values in batches.iter().map(|batch| batch.column(position)) {
            let mut interner = Interner::new(values.data_type());
            let (codes, distinct) = (interner.intern(values)?, interner.values()?);
            let rows = RowConverter::new(vec![SortField::new(distinct.data_type().clone())])?
                .convert_columns(&[distinct])?;
            let hash =
                |row: Row| (XxHash3_64::oneshot_with_seed(position as u64, row.data()), row.data().len());
            let known = rows.iter().map(hash).collect_vec();
            for (hash, length) in codes.into_iter().map(|code| known[code as usize]) {
                hashes.push(hash);
                bytes += length;
            }
        }
        // Compression saves about half.
        Ok(SampledColumn { bytes: bytes as f64 / hashes.len().max(1) as f64 / 2.0, hashes })
    };
    let sampled: Vec<_> = (0..columns.len()).map(column).collect::<Result<_>>()?;
    let roots = sampled[0].hashes.clone();
    Ok(MatchSample::new(1.0 / f64::from(one_in), &roots, columns.iter().cloned().zip(sampled)))
}
