//! GOLAP, after Beheshti et al.: partitions of the graph, and operations within each.
//!
//! ```text
//! GOLAP { ?a @CC-Partition 'node[type="author"].interest' .          ?partition   ?node   ?p    ?all   ?share
//!         ?a @dimension 'publications as ?p' .                       processes    Dee     60    100    0.6
//!         upsert ?share[*] = ?p / ?all; }                            processes    Eli     40    100    0.4
//! AGGREGATE { (?all, SUM, {?p}) }                                    clouds       Gus     30    250    0.12
//! ```
//!
//! `syntax` reads the statements, and `clause` sorts them into steps. All `partitions` are one table with the column
//! `?partition`, so an aggregate is a `GROUP BY`, one of the `assignments` a column with windows, and `correlate` a
//! self-join. No step runs once per partition.

mod assignments;
mod clause;
mod correlate;
mod partitions;
mod syntax;

pub(super) use clause::Clause;
use graphcube_error::Result;
use graphcube_planner::{names, refuse};
use itertools::Itertools;

use super::Lowering;
use super::solutions::Solutions;
use super::syntax::{Element, Expression, Select, Variable};

fn partition() -> Variable {
    Variable::named("partition")
}

/// The member of a partition.
fn node() -> Variable {
    Variable::named("node")
}

/// Refuses a variable that `rows` lack. In GOLAP that is more likely a slip than a wish for no value.
fn check_known(rows: &Solutions, variable: &Variable) -> Result<()> {
    if let (None, Some(name)) = (rows.get(variable), variable.name()) {
        let known = rows.variables();
        refuse!(
            "{variable} has no value here; {}",
            names::hint(name, &known.iter().filter_map(Variable::name).collect_vec())
        );
    }
    Ok(())
}

impl Lowering<'_> {
    /// The solutions of a `WHERE`, with no more computed than `select` needs.
    pub(super) fn golap(&self, clause: &Clause, select: &Select) -> Result<Solutions> {
        let rows = match &clause.partitioning {
            Some(_) => self.operations(clause, select)?,
            None => {
                let path = clause.path.iter().flat_map(|path| &path.patterns);
                self.group(&path.chain(&clause.patterns).cloned().collect_vec(), None)?
            }
        };
        let rows = self.continued(rows, &clause.finally)?;
        let values = select
            .computed
            .iter()
            .map(|(_, value)| value)
            .chain(select.aggregates.iter().flat_map(|own| &own.value));
        let selected = select.shown.iter().flatten().chain(values.flat_map(Expression::variables));
        selected.filter(|own| !select.sets().contains(own)).try_for_each(|own| check_known(&rows, own))?;
        Ok(rows)
    }

    fn operations(&self, clause: &Clause, select: &Select) -> Result<Solutions> {
        let targets = clause.assignments.iter().flatten().map(|own| &own.target);
        let made = targets
            .chain(clause.declared.iter().map(|(_, own)| own))
            .chain(clause.totals.iter().map(|own| &own.variable));
        let mut results = select.shown.clone().unwrap_or_else(|| made.cloned().collect());
        results.extend(select.keys.iter().map(|(key, _)| key).chain(select.reads()).cloned());
        results.extend(select.values.iter().flat_map(|values| &values.variables).cloned());
        results.extend(clause.finally.iter().flat_map(Element::variables).cloned());

        let mut wanted = results.clone();
        wanted.extend(clause.correlation.iter().flat_map(|correlation| correlation.variables()).cloned());
        let assignments = assignments::ordered(clause.assignments.clone(), &mut wanted)?;
        let once_each =
            select.distinct && select.shown.is_some() && !select.is_grouped() && select.computed.is_empty();
        let is_plain = once_each && assignments.is_empty() && clause.correlation.is_none();
        let inserted =
            assignments.iter().filter(|own| own.inserts).map(|own| own.target.clone()).collect_vec();
        let mut members = self.partitioned(clause, &wanted, &inserted, is_plain)?;
        for assignment in &assignments {
            members.rows = self.assign(members.rows, assignment)?;
            members.of_partition.retain(|variable| *variable != assignment.target);
            members.of_members.push(assignment.target.clone());
        }
        match &clause.correlation {
            Some(correlation) => self.correlate(&members, correlation, &results),
            None => Ok(members.rows),
        }
    }
}
