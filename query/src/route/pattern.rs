//! Sees a join along declared edges as a pattern, and has its cells computed.
//!
//! `owns o JOIN tagged t ON o.post = t.post` scans two edge types, each with two nodes of its own. The condition
//! equates ids of one label, which makes two of those nodes one: `(User)-[owns]->(Post)-[tagged]->(Tag)`.

use std::collections::BTreeMap;

use datafusion::common::{Column, internal_datafusion_err, internal_err};
use datafusion::error::Result;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{BinaryExpr, Expr, LogicalPlan, LogicalPlanBuilder, Operator};
use graphcube_catalog::pattern::cells::Cells;
use graphcube_catalog::pattern::matches::MatchTable;
use graphcube_catalog::pattern::schema::{Graph, WEIGHT, tally_key, value};
use graphcube_catalog::rewrite::replace_columns;
use graphcube_catalog::shape::column;
use graphcube_catalog::table::Tables;
use graphcube_planner::pattern::{
    Aside, Edge, Element, Merges, Name, Pattern, PatternCuboid, Property, Tally, ViewKind,
};
use graphcube_planner::units::counted;
use graphcube_store::log::Shape;
use graphcube_store::manifest::PatternView;
use itertools::Itertools;

use super::block::{Block, Scan, Scanned};
use super::branch::{Branch, Held, Input, cell_columns};
use super::{Findings, Router};

/// The scans of a block side by side, before any two nodes are one.
#[derive(Default)]
struct Apart {
    nodes: Vec<Name>,
    edges: Vec<Edge>,
    distinct: Vec<[Element; 2]>,
    asides: Vec<Aside>,
    /// Each scan, and what its fields are.
    columns: Vec<(Scan, Vec<Property>)>,
}

fn moved_aside(aside: &Aside, moved: impl Fn(usize) -> usize) -> Aside {
    Aside { nodes: aside.nodes.iter().copied().map(moved).collect(), ..aside.clone() }
}

impl Apart {
    fn extend(&mut self, pattern: &Pattern) {
        let node = self.nodes.len();
        self.nodes.extend_from_slice(pattern.nodes());
        let moved = |own: &Edge| Edge { ends: own.ends.map(|end| node + end), ..own.clone() };
        self.edges.extend(pattern.edges().iter().map(moved));
    }

    fn add(&mut self, scan: &Scan) -> Result<()> {
        let (node, edge) = (self.nodes.len(), self.edges.len());
        let columns = match &scan.scanned {
            Scanned::Table(table) => {
                self.extend(&table.model.pattern());
                (0..table.model.fields.len()).map(|field| table.model.property(field, node, edge)).collect()
            }
            Scanned::Matches(table) => {
                let moved = |element| match element {
                    Element::Node(own) => Element::Node(node + own),
                    Element::Edge(own) => Element::Edge(edge + own),
                };
                self.extend(&table.pattern);
                self.distinct.extend(table.pattern.distinct().iter().map(|pair| pair.map(moved)));
                self.asides.extend(table.asides.iter().map(|aside| moved_aside(aside, |own| node + own)));
                table.columns.iter().map(|own| Property { of: moved(own.of), ..own.clone() }).collect()
            }
            Scanned::Rows(_) => return internal_err!("the rows of a plan are no pattern"),
        };
        self.columns.push((scan.clone(), columns));
        Ok(())
    }

    fn property(&self, column: &Column) -> Option<&Property> {
        self.columns.iter().find_map(|(scan, properties)| Some(&properties[scan.field_of(column)?]))
    }

    fn identified(&self, expr: &Expr) -> Option<Element> {
        self.property(expr.try_as_col()?)
            .filter(|property| property.column.is_none())
            .map(|property| property.of)
    }

    /// The two nodes of one label whose ids `filter` compares, and how.
    fn compared(&self, filter: &Expr) -> Option<(usize, Operator, usize)> {
        let Expr::BinaryExpr(BinaryExpr { left, op, right }) = filter else { return None };
        match (self.identified(left)?, self.identified(right)?) {
            (Element::Node(a), Element::Node(b)) if self.nodes[a] == self.nodes[b] => Some((a, *op, b)),
            _ => None,
        }
    }
}

impl Block {
    /// The same rows from one table of matches. SQL that joins other than along edges is left as it was written.
    pub(super) fn as_pattern(&self, tables: &Tables) -> Result<Option<Self>> {
        let mut apart = Apart::default();
        self.scans.iter().try_for_each(|scan| apart.add(scan))?;
        let (mut merges, mut filters) = (Merges::new(apart.nodes.len()), self.filters.clone());
        filters.retain(|filter| match (apart.compared(filter), filter) {
            (Some((a, Operator::Eq | Operator::IsNotDistinctFrom, b)), _) => {
                merges.merge(a, b);
                false
            }
            (_, Expr::IsNotNull(id)) => apart.identified(id).is_none(),
            _ => true,
        });
        let mut distinct = apart.distinct.clone();
        filters.retain(|filter| match apart.compared(filter) {
            Some((a, Operator::NotEq, b)) if merges.set_of(a) != merges.set_of(b) => {
                distinct.push([a, b].map(Element::Node));
                false
            }
            _ => true,
        });
        let merged =
            |element| if let Element::Node(n) = element { Element::Node(merges.set_of(n)) } else { element };
        let edges =
            apart.edges.iter().map(|edge| Edge { ends: edge.ends.map(|n| merges.set_of(n)), ..edge.clone() });
        let nodes = merges.firsts().map(|node| apart.nodes[node].clone()).collect();
        let pattern = Pattern::new(nodes, edges.collect(), distinct.into_iter().map(|pair| pair.map(merged)));

        let is_cypher = self.scans.iter().any(|scan| matches!(scan.scanned, Scanned::Matches(_)));
        if !is_cypher && (!pattern.is_connected() || pattern.edges().len() > MOST_JOINED) {
            return Ok(None);
        }

        let find = |column: &Column| -> Result<Property> {
            let own =
                apart.property(column).ok_or_else(|| internal_datafusion_err!("no scan has {column}"))?;
            Ok(Property { of: merged(own.of), ..own.clone() })
        };
        let mut block = Self { filters, ..self.clone() };
        let used = block.expressions().flat_map(Expr::column_refs).filter(|column| !self.is_foreign(column));
        let used =
            used.map(|column| Ok((find(column)?, column.clone()))).collect::<Result<BTreeMap<_, _>>>()?;
        let columns = used.keys().cloned().collect_vec();
        let asides =
            apart.asides.iter().map(|aside| moved_aside(aside, |node| merges.set_of(node))).collect();
        let scan = Scan::new(
            "matches",
            Scanned::Matches(MatchTable::new(tables, pattern, asides, columns.clone())?),
        );
        let in_scan = |column: &Column| {
            if self.is_foreign(column) {
                return Ok(Expr::Column(column.clone()));
            }
            let property = find(column)?;
            Ok(scan.column(columns.partition_point(|other| *other < property)))
        };
        for expr in block.expressions_mut() {
            *expr = replace_columns(std::mem::take(expr), in_scan)?;
        }
        if let Some(ends) = &mut block.ends {
            ends.columns = used.into_values().map(Expr::Column).collect();
        }
        Ok(Some(Self { scans: vec![scan], ..block }))
    }
}

/// Ordering more edges than this would take long.
const MOST_JOINED: usize = 32;

impl Router {
    /// The `outputs` for each cell of a branch of matches, and whether views or links save work. With `whole`, there is one
    /// cell for all the matches that agree on the columns used.
    pub(super) fn pattern_cells(
        &self,
        branch: &Branch,
        outputs: &[Expr],
        whole: bool,
        findings: &mut Findings,
    ) -> Result<Option<(LogicalPlan, bool)>> {
        let block = &branch.block;
        let Scanned::Matches(table) = &block.scan().scanned else {
            return internal_err!("a block is no pattern");
        };
        let tally =
            |Held { kind, field }| field.map(|field| Tally { of: table.columns[field].clone(), kind });
        let keyed = |expr: &Expr| {
            branch.over(expr, |input| {
                Ok(match input {
                    Input::Dimension(field) => value(&table.columns[field]),
                    Input::State(held) => column(&tally(held).map_or(WEIGHT.to_owned(), |t| tally_key(&t))),
                })
            })
        };
        let (mut filters, mut late) = (Vec::new(), Vec::new());
        for filter in &block.filters {
            match table.filter(&keyed(filter)?)? {
                Some(early) => filters.push(early),
                None => late.push(filter),
            }
        }
        let dimensions = branch.dimensions(outputs.iter().chain(late.iter().copied()))?;
        let dimensions = dimensions.into_iter().map(|field| table.columns[field].clone()).collect_vec();
        let tallies = branch.states(outputs).into_iter().filter_map(tally).collect_vec();

        let (graph, pattern) = (Graph(&self.tables), &table.pattern);
        if dimensions.iter().any(|key| graph.type_of(pattern, key).is_ok_and(|kind| kind.is_nested())) {
            return Ok(None);
        }
        let anchors =
            table.asides.iter().flat_map(|aside| &aside.nodes).map(|node| Element::Node(*node).identity());
        let shape = PatternCuboid::new(
            pattern.clone(),
            filters.iter().flat_map(|filter| &filter.properties).chain(&dimensions).cloned().chain(anchors),
            tallies.clone(),
        );
        let stored = self.views.as_ref().map_or(&[][..], |views| &views.patterns);
        let cells = table.request(&filters).cells(
            &dimensions,
            &tallies,
            whole,
            self.views.as_deref().map(|v| v as _),
        )?;

        findings.reasons.push(justify(&cells, stored, &shape, &graph.dimensions(&shape)?));
        let is_substructure = |view: &usize| cells.is_joined || stored[*view].kind == ViewKind::Substructure;
        findings.reads_views |= !cells.views.is_empty();
        findings.rows += cells.views.iter().map(|view| stored[*view].view.rows).sum::<u64>();
        findings.joins_views |= cells.views.iter().any(is_substructure);
        if self.views.is_some()
            && (block.is_pattern || could_shrink(&shape, &self.tables))
            && shape.can_be_stored()
        {
            let shape = shape.canonical();
            let (table, dimensions) = (shape.pattern.to_string(), graph.dimensions(&shape)?);
            findings.shapes.push(Shape { table, dimensions, pattern: Some(shape) });
        }
        let mut plan = LogicalPlanBuilder::from(cells.plan);
        if let Some(filter) = conjunction(late.into_iter().cloned()) {
            plan = plan.filter(keyed(&filter)?)?;
        }
        let outputs = outputs.iter().map(keyed).collect::<Result<Vec<_>>>()?;
        Ok(Some((
            plan.project(cell_columns(outputs))?.build()?,
            !cells.views.is_empty() || cells.follows_links,
        )))
    }
}

/// Whether a view of one table could have fewer rows than that. One by id has not, and triples have their own labels.
fn could_shrink(shape: &PatternCuboid, tables: &Tables) -> bool {
    let ([label], []) = (shape.pattern.nodes(), shape.pattern.edges()) else { return true };
    !shape.dimensions.contains(&Element::Node(0).identity())
        && tables.labels().any(|own| own.name() == &**label)
}

fn justify(cells: &Cells, stored: &[PatternView], shape: &PatternCuboid, dimensions: &[String]) -> String {
    let views = cells.views.iter().map(|view| &stored[*view].view);
    let views =
        views.map(|view| format!("{} ({})", view.name, counted(view.rows, "row", "rows"))).join(" and ");
    let needs = format!("{} by ({})", shape.pattern, dimensions.join(", "));
    match cells.is_joined {
        _ if views.is_empty() => format!("no stored view covers {needs}, or makes its joins cheaper"),
        true => format!("no stored view covers {needs}, so the rest of it is joined to {views}"),
        false => format!("{views} is the smallest view that covers {needs}"),
    }
}
