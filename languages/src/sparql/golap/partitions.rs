//! The members of all partitions as one table, with their attributes and their partition's aggregates.

use datafusion::logical_expr::JoinType;
use graphcube_error::Result;
use graphcube_planner::refuse;
use itertools::Itertools;
use spargebra::algebra::GraphPattern;

use super::clause::{Aggregate, Clause, Partitioning};
use super::cursor::Cursor;
use crate::sparql::solutions::Solutions;
use crate::sparql::terms::Kind;
use crate::sparql::tokens::{Token, render, tokens, variables};
use crate::sparql::triples::{terms_of, variable};
use crate::sparql::vertices::ANY_TEXT;
use crate::sparql::{LOCAL, Lowering, ROWS};

pub(super) const PARTITION: &str = "partition";
pub(super) const NODE: &str = "node";

/// A name with the prefix `:`, unless it has one of its own.
fn prefixed(token: &Token) -> String {
    let name = token.quoted().unwrap_or(&token.text);
    if name.contains(':') { name.to_owned() } else { format!(":{name}") }
}

/// `node[type="author", country="AU"].interest` as triple patterns.
fn condition(text: &str) -> Result<String> {
    let all = tokens(text).collect_vec();
    let (mut cursor, mut patterns) = (Cursor::new(&all), String::new());
    cursor.expect("node")?;
    if cursor.rest().first().is_some_and(|token| token.is("[")) {
        for test in cursor.group("[")?.split(|token| token.is(",") || token.is("and")) {
            patterns += &match test {
                [name, sign, class] if name.is("type") && sign.is("=") => {
                    format!("?{NODE} a {} . ", prefixed(class))
                }
                [name, sign, value @ ..] if sign.is("=") => {
                    format!("?{NODE} {} {} . ", prefixed(name), render(value))
                }
                _ => return Cursor::new(test).expected("a test like type=\"author\""),
            };
        }
    }
    cursor.expect(".")?;
    match cursor.rest() {
        [name] => Ok(format!(
            "{patterns}?{NODE} {} ?{PARTITION} .",
            if name.is("type") { "a".to_owned() } else { prefixed(name) }
        )),
        _ => cursor.expected("one attribute"),
    }
}

/// `?author (wrote) ?paper (cites)+ ?other` as triple patterns, and its vertices.
fn regular_expression(text: &str) -> Result<(String, Vec<String>)> {
    let all = tokens(text).collect_vec();
    let mut cursor = Cursor::new(&all);
    let (mut patterns, mut vertices) = (String::new(), vec![cursor.variable()?]);
    while !cursor.rest().is_empty() {
        let path = match cursor.until(|token| token.variable().is_some()) {
            [] => return cursor.expected("an edge type in brackets"),
            [_, edge, _] if edge.variable().is_some() => edge.text.to_string(),
            path => path
                .iter()
                .map(|token| if token.is_bare() { prefixed(token) } else { token.text.to_string() })
                .collect(),
        };
        vertices.push(cursor.variable()?);
        patterns += &format!("?{} {path} ?{} . ", vertices[vertices.len() - 2], vertices[vertices.len() - 1]);
    }
    Ok((patterns, vertices))
}

/// Each variable that stands as an object, with its subject.
fn owners(pattern: &GraphPattern, found: &mut Vec<(String, String)>) {
    use GraphPattern::*;
    match pattern {
        Bgp { patterns } => {
            found.extend(patterns.iter().map(terms_of).filter_map(|[s, _, o]| variable(&o).zip(variable(&s))))
        }
        Join { left, right } | LeftJoin { left, right, .. } | Union { left, right } => {
            [left, right].iter().for_each(|side| owners(side, found))
        }
        Extend { inner, variable, expression } => {
            owners(inner, found);
            found.extend(
                variables(&expression.to_string())
                    .into_iter()
                    .map(|used| (variable.as_str().to_owned(), used)),
            );
        }
        Filter { inner, .. } | Project { inner, .. } | Minus { left: inner, .. } => owners(inner, found),
        _ => {}
    }
}

/// The paths or nodes in each partition, before any operation.
struct Members {
    rows: Solutions,
    /// The variables of the path, or just that of the node.
    vertices: Vec<String>,
    owners: Vec<(String, String)>,
    /// Those that are the same as `?partition`, and as `?node`.
    keys: Vec<String>,
    node: String,
}

impl Members {
    /// The vertices that a variable is, or is an attribute of.
    fn vertices_of(&self, name: &str) -> Vec<String> {
        let (mut all, mut next) = (vec![name.to_owned()], 0);
        while let Some(name) = all.get(next).filter(|_| next < 256).cloned() {
            let name = if name == NODE { self.node.clone() } else { name };
            if !self.vertices.contains(&name) && name != PARTITION {
                all.extend(
                    self.owners.iter().filter(|(own, _)| *own == name).map(|(_, owner)| owner.clone()),
                );
            }
            (all[next], next) = (name, next + 1);
        }
        all.into_iter().filter(|name| self.vertices.contains(name) || name == PARTITION).unique().collect()
    }
}

impl Lowering<'_> {
    fn members(&self, clause: &Clause) -> Result<Members> {
        let (start, vertices, key, node) = match (&clause.partitioning, &clause.path, &clause.group_by) {
            (Some(Partitioning::Nodes(text)), ..) => {
                (condition(text)?, vec![NODE.to_owned()], PARTITION, NODE)
            }
            (Some(kind), Some(path), Some(key)) => {
                let node = if matches!(kind, Partitioning::Paths) {
                    Some(clause.item.as_ref().unwrap_or(key))
                } else {
                    clause.item.as_ref()
                };
                let Some(node) = node else {
                    refuse!("a @PC-Partition needs a @partition-item, such as 'distinct ?author'")
                };
                let (start, vertices) = regular_expression(path)?;
                (start, vertices, key.as_str(), node.as_str())
            }
            _ => refuse!("a partition of paths needs a @regular-expression and a @groupBy"),
        };
        let text = format!("{start}\n{}", clause.pattern);
        let (mut rows, mut found) = (self.step(None, &text)?, Vec::new());
        owners(&self.parse(&format!("\nSELECT * {{ {text}\n}}"))?.0, &mut found);
        for (name, same) in [(PARTITION, key), (NODE, node)].into_iter().filter(|(name, same)| name != same) {
            let known = rows.variables();
            let term = rows.term(&known[graphcube_planner::names::resolve("variable", same, &known)?]);
            rows.required.extend(term.optional.then(|| term.expr.clone()));
            self.bind(&mut rows, name, crate::sparql::terms::Term { optional: false, ..term })?;
        }
        Ok(Members {
            rows,
            vertices,
            owners: found,
            keys: vec![PARTITION.to_owned(), key.to_owned()],
            node: node.to_owned(),
        })
    }

    /// Gives members their declared attributes, as far as those are `wanted`. A measure may be new.
    fn declare(
        &self,
        members: &mut Members,
        clause: &Clause,
        wanted: &[String],
        assigned: &[String],
    ) -> Result<()> {
        for (attribute, name) in clause.declared.iter().filter(|(_, name)| wanted.contains(name)) {
            let attribute = if attribute.contains(':') { attribute.clone() } else { format!(":{attribute}") };
            match self.step(Some(&members.rows), &format!("OPTIONAL {{ ?{NODE} {attribute} ?{name} }}")) {
                Ok(rows) => members.rows = rows,
                Err(_) if assigned.contains(name) => {}
                Err(error) => return Err(error),
            }
            members.owners.push((name.clone(), NODE.to_owned()));
        }
        Ok(())
    }

    /// The partitions in whose vertices' text each word stands somewhere.
    fn covering(&self, members: &Members, words: &[String], vertices: &[String]) -> Result<Solutions> {
        let texts = |vertex: &String| {
            let is_rdf =
                matches!(members.rows.term(vertex).kind, Kind::Rdf(_)) && self.tables.triples().is_some();
            let verb = if is_rdf { "?__verb".to_owned() } else { format!("<{LOCAL}{ANY_TEXT}>") };
            self.step(
                Some(&self.select(&members.rows, &[PARTITION, vertex])?.distinct()?),
                &format!("?{vertex} {verb} ?__text"),
            )
        };
        let texts = self.union(vertices.iter().map(texts).try_collect()?)?;
        let found = words
            .iter()
            .map(|word| format!("(SUM(IF(REGEX(?__text, '\\\\b{word}\\\\b', 'i'), 1, 0)) > 0)"))
            .join(" ");
        self.over(&texts, &format!("SELECT ?{PARTITION} {{ {ROWS} }} GROUP BY ?{PARTITION} HAVING {found}"))
    }

    /// Each value counts once for the vertex that has it, however many paths pass there.
    fn aggregated(&self, members: &Members, alike: &[&Aggregate], keys: &[String]) -> Result<Solutions> {
        let known = members.rows.variables();
        let mut columns = vec![PARTITION.to_owned()];
        for name in alike.iter().flat_map(|aggregate| &aggregate.over) {
            graphcube_planner::names::resolve("variable", name, &known)?;
            columns.extend(members.vertices_of(name).into_iter().chain([name.clone()]));
        }
        let passing = self.step(Some(&members.rows), &alike[0].filter)?;
        let calls = alike
            .iter()
            .map(|own| format!("({}(?{}) AS ?{})", own.function, own.over[0], own.name))
            .join(" ");
        let aliases = keys
            .iter()
            .filter(|key| *key != PARTITION)
            .map(|key| format!("(?{PARTITION} AS ?{key})"))
            .join(" ");
        self.over(
            &self.select(&passing, &columns)?.distinct()?,
            &format!("SELECT ?{PARTITION} {calls} {aliases} {{ {ROWS} }} GROUP BY ?{PARTITION}"),
        )
    }

    /// `is_plain` says that only distinct rows of the `wanted` variables matter, and that no operation follows.
    pub(super) fn partitioned(
        &self,
        clause: &Clause,
        wanted: &[String],
        assigned: &[String],
        is_plain: bool,
    ) -> Result<Solutions> {
        let mut members = self.members(clause)?;
        let aggregates =
            clause.aggregates.iter().filter(|aggregate| wanted.contains(&aggregate.name)).collect_vec();
        let read = aggregates.iter().flat_map(|own| own.over.iter().cloned().chain(variables(&own.filter)));
        self.declare(&mut members, clause, &wanted.iter().cloned().chain(read).collect_vec(), assigned)?;

        let is_paths = matches!(clause.partitioning, Some(Partitioning::Paths));
        let is_within = |name: &String, vertices: &[String]| {
            members.vertices_of(name).iter().all(|vertex| vertices.contains(vertex))
        };
        let own = [&members.keys[..], &[members.node.clone()]].concat();
        let kept = members
            .rows
            .variables()
            .into_iter()
            .filter(|name| is_paths || own.contains(name) || is_within(name, &own))
            .collect_vec();
        let is_of_partition =
            |name: &String| members.keys.contains(name) || aggregates.iter().any(|own| own.name == *name);
        let needs_members = !is_plain
            || !wanted.iter().all(is_of_partition)
            || aggregates.first().is_none_or(|own| !own.filter.is_empty());
        let mut rows = match self.select(&members.rows, &kept)? {
            _ if !needs_members => None,
            rows if matches!(clause.partitioning, Some(Partitioning::Items)) => Some(rows.distinct()?),
            rows => Some(rows),
        };
        let share_rows = |a: &&Aggregate, b: &&Aggregate| (&a.over, &a.filter) == (&b.over, &b.filter);
        for alike in aggregates.chunk_by(share_rows) {
            let Some(earlier) = &rows else {
                rows = Some(self.aggregated(&members, alike, &members.keys)?);
                continue;
            };
            let mut joined = self.join(
                earlier,
                &self.aggregated(&members, alike, &members.keys[..1])?,
                JoinType::Left,
                None,
            )?;
            for own in alike.iter().filter(|own| !["AVG", "MIN", "MAX"].contains(&own.function.as_str())) {
                joined = self.set(&joined, &own.name, &format!("COALESCE(?{}, 0)", own.name))?;
            }
            rows = Some(joined);
        }
        let rows = rows.unwrap_or_else(|| members.rows.clone());
        if clause.keywords.is_empty() {
            return Ok(rows);
        }
        let searched = if is_paths { &members.vertices[..] } else { std::slice::from_ref(&members.node) };
        self.join(&rows, &self.covering(&members, &clause.keywords, searched)?, JoinType::Inner, None)
    }
}
