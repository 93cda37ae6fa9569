//! Scans the rows of a member into arrays, in the order of their ordinals.
//!
//! The scan has dropped the rows that fail the member's conditions, so the ordinals that arrive are its domain. Columns
//! of a whole table are kept in the cache, from where the next query, or the next view of a build, takes them.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::UInt64Type;
use futures::TryStreamExt;
use graphcube_error::{Error, Result};
use graphcube_kernels::matching::{Column, ColumnBuilder, Domain, Held};
use graphcube_planner::sizes::mix;
use graphcube_proto::Member;
use itertools::Itertools;
use rayon::prelude::*;

use super::Attempt;

pub(super) struct Scanned {
    pub domain: Arc<Domain>,
    /// With a row for each ordinal of the domain.
    pub columns: Vec<Arc<Column>>,
    _held: Held,
}

/// A column in the cache.
type Kept = (Arc<Domain>, Arc<Column>);

/// The ordinals of one batch.
enum Ordinals {
    Run(Range<u32>),
    Some(Vec<u32>),
}

impl Ordinals {
    fn bounds(&self) -> Range<u32> {
        match self {
            Self::Run(run) => run.clone(),
            Self::Some(all) => all[0]..all[all.len() - 1] + 1,
        }
    }
}

/// The part of `batch` that is in `range`, and its ordinals, unless there is none.
fn within(batch: &RecordBatch, range: &Range<u32>, size: u32) -> Result<Option<(RecordBatch, Ordinals)>> {
    let all = batch.column(batch.num_columns() - 1).as_primitive::<UInt64Type>().values();
    if !all.is_sorted() || all.last().is_some_and(|last| *last >= u64::from(size)) {
        return Err(Error::internal("a table's rows are not those that its version lists"));
    }
    let [start, end] =
        [range.start, range.end].map(|bound| all.partition_point(|own| *own < u64::from(bound)));
    let ordinals = match all[start..end] {
        [] => return Ok(None),
        [first, .., last] if (last - first) as usize == end - start - 1 => {
            Ordinals::Run(first as u32..last as u32 + 1)
        }
        ref some => Ordinals::Some(some.iter().map(|ordinal| *ordinal as u32).collect()),
    };
    Ok(Some((batch.slice(start, end - start), ordinals)))
}

fn domain_of(mut batches: Vec<Ordinals>, range: Range<u32>) -> Result<Domain> {
    batches.sort_by_key(|ordinals| ordinals.bounds().start);
    if batches.iter().tuple_windows().any(|(a, b)| a.bounds().end > b.bounds().start) {
        return Err(Error::internal("a table's rows came out of order"));
    }
    let in_runs =
        batches.iter().map(|ordinals| if let Ordinals::Run(run) = ordinals { run.len() } else { 0 });
    if in_runs.sum::<usize>() == range.len() {
        return Ok(Domain::all(range));
    }
    let ordinals = batches.into_iter().flat_map(|ordinals| match ordinals {
        Ordinals::Run(run) => run.collect(),
        Ordinals::Some(all) => all,
    });
    Ok(Domain::of(range, ordinals))
}

impl Attempt<'_> {
    pub(super) fn scan(&self, member: &Member, range: Range<u32>) -> Result<Scanned> {
        let mut held = self.memory.hold(range.len() / 4)?;
        let Some(input) = member.input else {
            return Ok(Scanned { domain: Domain::all(range).into(), columns: Vec::new(), _held: held });
        };
        let hot = self.hot.as_ref().filter(|_| range == (0..member.size) && !member.names.is_empty());
        let kept = member.names.iter().map(|name| hot?.get::<Kept>(name)).collect_vec();
        if let Some(kept) = kept.iter().cloned().collect::<Option<Vec<_>>>().filter(|kept| !kept.is_empty()) {
            self.output.metrics.add("columns_cached", kept.len());
            let columns = kept.iter().map(|kept| kept.1.clone()).collect();
            return Ok(Scanned { domain: kept[0].0.clone(), columns, _held: held });
        }

        let (schema, mut stream) = self.input(input)?;
        let fields = schema.fields().iter().take(schema.fields().len() - 1).enumerate();
        let lacking = fields.filter(|(column, _)| kept.get(*column).is_none_or(Option::is_none));
        let mut builders =
            lacking.map(|(column, field)| (column, ColumnBuilder::new(field.data_type()))).collect_vec();
        let mut batches = Vec::new();
        while let Some(batch) = self.wait(stream.try_next())? {
            let Some((batch, ordinals)) = within(&batch, &range, member.size)? else { continue };
            for (column, builder) in &mut builders {
                // Its pieces are copied once more when it is finished.
                held.grow(2 * builder.push(ordinals.bounds().start, batch.column(*column))?)?;
            }
            batches.push(ordinals);
        }
        let (domain, mut columns) = (Arc::new(domain_of(batches, range)?), kept);
        columns.resize(schema.fields().len() - 1, None);
        for (column, builder) in builders {
            let kept = columns[column].insert(Arc::new((domain.clone(), Arc::new(builder.finish()?))));
            hot.iter().for_each(|hot| hot.keep(&member.names[column], kept.clone(), kept.1.bytes()));
        }
        let columns = columns.into_iter().flatten().map(|kept| kept.1.clone()).collect();
        Ok(Scanned { domain, columns, _held: held })
    }

    /// The same with only the rows of `domain`, which has no others.
    pub(super) fn narrow(&self, scanned: Scanned, domain: Arc<Domain>) -> Result<Scanned> {
        if domain.len() == scanned.domain.len() || scanned.columns.is_empty() {
            return Ok(Scanned { domain, ..scanned });
        }
        let rows = domain.ordinals().into_iter().map(|ordinal| scanned.domain.number(ordinal)).collect_vec();
        let columns = scanned.columns.par_iter().map(|column| column.take(&rows).map(Arc::new));
        Ok(Scanned { domain, columns: columns.collect::<Result<_>>()?, ..scanned })
    }
}

/// One ordinal from each stretch of so many, if the domain has it. They are the same ones on every machine.
pub(super) fn sampled(domain: &Domain, one_in: u32) -> Domain {
    let (range, length) = (domain.range(), u64::from(one_in.max(1)));
    let stretches = u64::from(range.start) / length..u64::from(range.end).div_ceil(length);
    let drawn =
        stretches.filter_map(|stretch| u32::try_from(stretch * length + mix(stretch + 1) % length).ok());
    Domain::of(range.clone(), drawn.filter(|ordinal| range.contains(ordinal) && domain.contains(*ordinal)))
}
