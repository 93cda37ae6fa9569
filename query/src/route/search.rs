//! Tries the ways in which views could answer an aggregate, from the cheapest kind to the dearest.
//!
//! 1. A cuboid of its table, for each of its spellings.
//! 2. A view of its pattern, likewise. One table is a pattern too, whose views may have any column or a set.
//! 3. Either of those for the whole periods of a range, and the base table for its ends.
//! 4. No view. A pattern is still matched by our own operator, and so is an edge type whose links are stored.

use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan};
use graphcube_catalog::rewrite::bare;

use super::block::Block;
use super::branch::Branch;
use super::findings::{Findings, Obstacle};
use super::rewrite::over_cells;
use super::spellings::Spellings;
use super::{Router, cuboid};
use crate::hot::Views;

/// Where the cells of an attempt come from.
#[derive(Clone, Copy, PartialEq)]
enum Source {
    Table,
    /// With `sets`, a distinct count unites those. Without, it needs its argument as a dimension.
    Pattern {
        sets: bool,
    },
}

struct Attempt {
    source: Source,
    is_as_written: bool,
    /// What it saves the base table, in rows of a view, if it leaves the ends of a range to that.
    saved: Option<f64>,
    plan: Option<LogicalPlan>,
    /// Views or links save work in each of its branches.
    helps: bool,
    findings: Findings,
}

impl Attempt {
    /// What it saves in all, if it reads views and that pays.
    fn gain(&self) -> Option<f64> {
        let gain = self.saved.map_or(f64::INFINITY, |saved| saved - self.findings.rows as f64);
        (self.plan.is_some() && self.helps && self.findings.reads_views && gain > 0.0).then_some(gain)
    }
}

pub(super) struct Search<'a> {
    router: &'a Router,
    spellings: &'a Spellings<'a>,
    tried: Vec<Attempt>,
}

impl<'a> Search<'a> {
    pub fn new(router: &'a Router, spellings: &'a Spellings<'a>) -> Self {
        Self { router, spellings, tried: Vec::new() }
    }

    /// The aggregate over cells, unless it is best left as it is. Either way `findings` learns why.
    pub fn run(mut self, findings: &mut Findings) -> Result<Option<LogicalPlan>> {
        if let Some(views) = &self.router.views {
            self.among_views(views)?;
        }
        let gains = self.tried.iter().enumerate().filter_map(|(n, attempt)| Some((n, attempt.gain()?)));
        let taken = match gains.max_by(|a, b| a.1.total_cmp(&b.1)) {
            Some((best, _)) => Some(best),
            None => self.without_views()?,
        };
        // The log gets what would serve best: a cuboid of the table, and of a pattern one without the raw time.
        let logged =
            self.tried.iter().filter(|attempt| !attempt.findings.shapes.is_empty()).min_by_key(|attempt| {
                let is_of_table = attempt.source == Source::Table;
                (!is_of_table, is_of_table == attempt.saved.is_some())
            });
        let shapes = logged.map(|attempt| attempt.findings.shapes.clone()).unwrap_or_default();
        let plan = taken.and_then(|taken| self.tried[taken].plan.take());
        // Without views, the first attempt says best what was lacking.
        let told = taken.filter(|taken| self.tried[*taken].findings.reads_views);
        match told {
            Some(told) => findings.add(Findings { shapes, ..self.tried.swap_remove(told).findings }),
            None => {
                let reasons =
                    self.tried.into_iter().next().map(|first| first.findings.reasons).unwrap_or_default();
                findings.add(Findings { shapes, reasons, ..Findings::default() });
            }
        }
        Ok(plan)
    }

    fn is_served(&self) -> bool {
        self.tried.last().is_some_and(|attempt| attempt.gain().is_some())
    }

    fn among_views(&mut self, views: &Views) -> Result<()> {
        let (others, as_written) = (self.spellings.others()?, &self.spellings.as_written);
        let exact = || others.iter().chain([as_written]);
        for blocks in exact() {
            self.of_tables(blocks)?;
            if self.is_served() {
                return Ok(());
            }
        }
        for blocks in exact() {
            self.of_patterns(blocks, views)?;
            if self.is_served() {
                return Ok(());
            }
        }
        for blocks in self.spellings.ragged()? {
            self.of_tables(&blocks)?;
            if !self.is_served() {
                self.of_patterns(&blocks, views)?;
            }
        }
        Ok(())
    }

    fn of_tables(&mut self, blocks: &[Block]) -> Result<()> {
        if blocks.iter().all(|block| block.table().is_some()) {
            self.attempt(blocks, Source::Table)
        } else {
            Ok(())
        }
    }

    fn of_patterns(&mut self, blocks: &[Block], views: &Views) -> Result<()> {
        let counts_distinct = |call: &Expr| matches!(bare(call), Expr::AggregateFunction(call) if call.params.distinct && call.func.name() == "count");
        let has_sets = self.spellings.aggregate.aggr_expr.iter().any(counts_distinct);
        let is_ragged = blocks.iter().any(|block| block.ends.is_some());
        for sets in [true, false].into_iter().filter(|sets| has_sets || !sets) {
            // Where no pattern has views, an attempt only finds a shape for the log.
            let is_logged = self.tried.iter().any(|attempt| {
                !attempt.findings.shapes.is_empty()
                    && (attempt.source == Source::Table || attempt.saved.is_some() == is_ragged)
            });
            if views.patterns.is_empty() && is_logged {
                break;
            }
            self.attempt(blocks, Source::Pattern { sets })?;
            if self.is_served() {
                break;
            }
        }
        Ok(())
    }

    /// The position of the attempt that matches the pattern as it was written, if that is better than leaving it.
    fn without_views(&mut self) -> Result<Option<usize>> {
        let (blocks, source) = (&self.spellings.as_written, Source::Pattern { sets: false });
        let is_pattern = blocks.iter().any(|block| block.table().is_none());
        let is_linked = |block: &Block| block.table().is_some_and(|table| table.table.links.is_some());
        // With neither views nor links, one table is aggregated fastest as it was written.
        if blocks.iter().any(Block::has_sides) || !(is_pattern || blocks.iter().all(is_linked)) {
            return Ok(None);
        }
        let known = self.tried.iter().position(|attempt| attempt.is_as_written && attempt.source == source);
        let position = known.unwrap_or(self.tried.len());
        if known.is_none() {
            self.attempt(blocks, source)?;
        }
        Ok((is_pattern || self.tried[position].helps).then_some(position))
    }

    fn attempt(&mut self, blocks: &[Block], source: Source) -> Result<()> {
        let (router, aggregate) = (self.router, &self.spellings.aggregate);
        let (mut findings, mut helps) = (Findings::default(), true);
        let plan = match (source, &router.views) {
            (Source::Table, None) => None,
            (Source::Table, Some(views)) => {
                let branches = blocks.iter().map(|block| Branch::new(block.clone(), false)).collect();
                over_cells(aggregate, branches, &mut findings, |branch, outputs, findings| {
                    cuboid::cells(branch, outputs, views, findings)
                })?
            }
            (Source::Pattern { sets }, _) => {
                let branch =
                    |block: &Block| Ok(block.as_pattern(&router.tables)?.map(|own| Branch::new(own, sets)));
                match blocks.iter().map(branch).collect::<Result<_>>()? {
                    Some(branches) => {
                        over_cells(aggregate, branches, &mut findings, |branch, outputs, findings| {
                            let cells = router.pattern_cells(branch, &outputs, false, findings)?;
                            helps &= matches!(cells, Some((_, true)));
                            Ok(cells.map(|(plan, _)| plan))
                        })?
                    }
                    None => findings.refuse(Obstacle::Join)?,
                }
            }
        };
        let ends = || blocks.iter().filter_map(|block| block.ends.as_ref());
        findings.reasons.extend(ends().map(|ends| ends.reason.clone()));
        let saved = ends().map(|ends| ends.saved).reduce(|a, b| a + b);
        let is_as_written = std::ptr::eq(blocks, &self.spellings.as_written[..]);
        self.tried.push(Attempt { source, is_as_written, saved, plan, helps, findings });
        Ok(())
    }
}
