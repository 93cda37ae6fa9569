//! GOLAP, after Beheshti et al.: partitions of the graph, and operations within each.
//!
//! `clause` cuts it out of the query, and what is left is plain SPARQL. All `partitions` are one table with the
//! column `?partition`, so an aggregate is a `GROUP BY`, one of the `assignments` a column with windows, and
//! `correlate` a self-join. No step runs once per partition.

mod assignments;
mod clause;
mod cursor;
mod partitions;

use clause::{Clause, Construct, Correlation};
use cursor::Cursor;
use datafusion::logical_expr::JoinType;
use graphcube_error::Result;
use graphcube_planner::refuse;
use graphcube_planner::spec::Folders;
use itertools::Itertools;
use partitions::{NODE, PARTITION};

use super::solutions::Solutions;
use super::tokens::{Token, render, variables};
use super::{Lowering, ROWS};

/// After `correlate`, the number of partitions that a pair shares.
const SHARED: &str = "partitions";

impl Lowering<'_> {
    /// A query as plain SPARQL. Where it has a `GOLAP`, its `WHERE` is planned here and left as [`ROWS`].
    pub(super) fn golap(&self, query: Vec<Token>) -> Result<String> {
        let query = cursor::inline_functions(query)?;
        let mut cursor = Cursor::new(&query);
        let construct = Construct::read(&mut cursor)?;
        if construct.is_none() && !query.iter().any(|token| token.is("golap") || token.is("aggregate")) {
            return Ok(render(&cursor::plain(&query)));
        }
        let head = cursor.until(|token| token.is("{")).iter().cloned().collect_vec();
        let mut clause = Clause::read(cursor.group("{")?)?;
        let tail = render(cursor.rest());
        let mut head = render(&cursor::without_commas(&head));
        if let Some(construct) = &construct {
            head = construct.head(&head, &clause.attributes)?;
        }
        let shows_all = head.contains('*');
        let mut wanted = variables(&format!("{head} {tail}"));
        let is_distinct = super::tokens::tokens(&head).nth(1).is_some_and(|token| token.is("distinct"));
        let rows = match clause.partitioning.is_some() {
            true => {
                let made = clause.assignments.iter().flatten().map(|own| &own.target);
                let made = made
                    .chain(clause.declared.iter().map(|(_, name)| name))
                    .chain(clause.aggregates.iter().map(|own| &own.name));
                wanted.extend(made.filter(|_| shows_all).cloned());
                let once_each = is_distinct && !shows_all && !tail.to_lowercase().contains("group");
                self.analyse(&mut clause, wanted.clone(), once_each && !head.contains('('))?
            }
            false if clause.aggregates.is_empty() => self.step(None, &clause.pattern)?,
            false => refuse!("AGGREGATE works within the partitions of a GOLAP; add one, or use GROUP BY"),
        };
        let known = rows.variables();
        let named = variables(&head)
            .into_iter()
            .filter(|name| !head.to_lowercase().contains(&format!("as ?{}", name.to_lowercase())));
        if let Some(name) = named.into_iter().find(|name| !known.contains(name)) {
            refuse!("`?{name}` has no value here; {}", graphcube_planner::names::hint(&name, &known));
        }
        let scope = known.iter().map(|name| format!("?{name}")).join(" ");
        self.given.replace(Some(rows));
        Ok(format!("{head} {{ {} }}{tail}", ROWS.replace("{}", &format!("{{ VALUES ({scope}) {{}} }}"))))
    }

    /// `once_each` says that only distinct rows of the `wanted` variables matter.
    fn analyse(&self, clause: &mut Clause, mut wanted: Vec<String>, once_each: bool) -> Result<Solutions> {
        let later = clause
            .correlation
            .iter()
            .map(|correlation| &correlation.pattern)
            .chain(&clause.filters)
            .join(" ");
        wanted.extend(variables(&later));
        let assignments = assignments::ordered(std::mem::take(&mut clause.assignments), &mut wanted)?;
        let is_plain = once_each && assignments.is_empty() && clause.correlation.is_none();
        let assigned =
            assignments.iter().filter(|own| own.inserts).map(|own| own.target.clone()).collect_vec();
        let mut rows = self.partitioned(clause, &wanted, &assigned, is_plain)?;
        for assignment in &assignments {
            rows = self.assign(rows, assignment)?;
        }
        if let Some(correlation) = &clause.correlation {
            rows = self.correlate(&rows, correlation)?;
        }
        self.step(Some(&rows), &clause.filters.join("\n"))
    }

    /// One row for each ordered pair of members that share a partition, however many they share.
    fn correlate(&self, rows: &Solutions, correlation: &Correlation) -> Result<Solutions> {
        let members = self.select(rows, &[PARTITION, NODE])?.distinct()?;
        let side = |name: &String| {
            let terms =
                vec![(PARTITION.to_owned(), members.term(PARTITION)), (name.clone(), members.term(NODE))];
            self.project(members.builder()?, terms)
        };
        let [from, to] = &correlation.ends;
        let pairs = self.join(&side(from)?, &side(to)?, JoinType::Inner, None)?;
        let counted =
            format!("{{ SELECT ?{from} ?{to} (COUNT(*) AS ?{SHARED}) {{ {ROWS} }} GROUP BY ?{from} ?{to} }}");
        self.step(Some(&self.over(&pairs, &counted)?), &correlation.pattern)
    }

    /// Plans a pattern that says itself where `rows` stand.
    fn over(&self, rows: &Solutions, text: &str) -> Result<Solutions> {
        self.given.replace(Some(rows.clone()));
        self.pattern(&self.parse(&format!("\nSELECT * {{ {text} }}"))?.0, None)
    }
}

impl Construct {
    /// A `SELECT` of the folder, its attributes, the member, and a path's further steps.
    fn head(&self, select: &str, attributes: &[(String, String)]) -> Result<String> {
        let steps = variables(select);
        let Some((member, steps)) = steps.split_first().filter(|(_, steps)| self.is_path || steps.is_empty())
        else {
            refuse!(
                "a folder has the members of one variable, and a path those of several; select them by name"
            )
        };
        let own = [(Folders::NAME, self.name.clone())]
            .into_iter()
            .chain(attributes.iter().map(|(name, value)| (name.as_str(), value.clone())));
        let item = |(name, value): (&str, String)| {
            if value.trim() == format!("?{name}") { value } else { format!("({value} AS ?{name})") }
        };
        let items = own
            .chain([(Folders::MEMBER, format!("?{member}"))])
            .map(item)
            .chain(steps.iter().map(|step| format!("?{step}")));
        Ok(format!("\nSELECT DISTINCT {}", items.format(" ")))
    }
}
