//! Sees a join along declared edges as a pattern, and has its cells computed.
//!
//! `owns o JOIN tagged t ON o.post = t.post` scans two edge types, each with two nodes of its own. The condition
//! equates ids of one label, which makes two of those nodes one: `(User)-[owns]->(Post)-[tagged]->(Tag)`.

use datafusion::error::Result;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{BinaryExpr, Expr, LogicalPlan, LogicalPlanBuilder, Operator};
use graphcube_catalog::pattern::cells::{Cells, Request};
use graphcube_catalog::pattern::matches::{MatchTable, can_move};
use graphcube_catalog::pattern::schema::{Graph, WEIGHT, property, property_of, tally_key, value};
use graphcube_catalog::shape::column;
use graphcube_catalog::table::Tables;
use graphcube_planner::measure::State;
use graphcube_planner::model::Part;
use graphcube_planner::pattern::{
    Edge, Element, Merges, Name, Pattern, PatternCuboid, Property, Tally, ViewKind,
};
use graphcube_planner::units::counted;
use graphcube_store::log::Shape;
use graphcube_store::manifest::PatternView;
use itertools::Itertools;

use super::block::{Block, Scanned, field_of, placeholder, replace_columns, scan_and_field};
use super::calls::{cell_columns, state_column};
use super::{Findings, Router};

/// The scans of a block side by side, before any two nodes are one.
#[derive(Default)]
struct Apart {
    nodes: Vec<Name>,
    edges: Vec<Edge>,
    distinct: Vec<[Element; 2]>,
    /// The number of each scan, and what its columns are.
    columns: Vec<(usize, Vec<Property>)>,
}

impl Apart {
    fn add(&mut self, number: usize, scanned: &Scanned) {
        let (node, edge) = (self.nodes.len(), self.edges.len());
        let columns = match scanned {
            Scanned::Table(label) if label.ends().is_empty() => {
                self.nodes.push(label.name().into());
                (0..label.model.fields.len()).map(|own| property(Element::Node(node), label, own)).collect()
            }
            Scanned::Table(table) => {
                self.nodes.extend(table.ends().iter().map(|end| end.name().into()));
                self.edges.push(Edge {
                    table: table.name().into(),
                    ends: [node, node + 1],
                    both_ways: false,
                });
                let fields = table.model.fields.iter().enumerate().map(|(position, field)| {
                    match (field.part, table.model.keys.iter().position(|key| *key == position)) {
                        (_, Some(end)) => Element::Node(node + end).identity(),
                        (Part::Own, _) => property(Element::Edge(edge), table, position),
                        (end, _) => {
                            let end = end as usize - 1;
                            property(Element::Node(node + end), &table.ends()[end], field.column)
                        }
                    }
                });
                fields.collect()
            }
            Scanned::Matches(table) => {
                let moved = |element| match element {
                    Element::Node(own) => Element::Node(node + own),
                    Element::Edge(own) => Element::Edge(edge + own),
                };
                let edges = table.pattern.edges().iter();
                self.nodes.extend_from_slice(table.pattern.nodes());
                self.edges
                    .extend(edges.map(|own| Edge { ends: own.ends.map(|end| node + end), ..own.clone() }));
                self.distinct.extend(table.pattern.distinct().iter().map(|pair| pair.map(moved)));
                table.columns.iter().map(|own| Property { of: moved(own.of), ..own.clone() }).collect()
            }
            Scanned::Rows(_) => Vec::new(),
        };
        self.columns.push((number, columns));
    }

    fn property(&self, expr: &Expr) -> Option<&Property> {
        let (scan, field) = scan_and_field(expr)?;
        self.columns.iter().find(|(number, _)| *number == scan)?.1.get(field)
    }

    fn identified(&self, expr: &Expr) -> Option<Element> {
        self.property(expr).filter(|property| property.column.is_none()).map(|property| property.of)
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
    pub(super) fn as_pattern(&self, tables: &Tables) -> Option<Self> {
        let mut apart = Apart::default();
        self.scans.iter().for_each(|(number, scanned)| apart.add(*number, scanned));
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

        let find =
            |column: &Expr| apart.property(column).map(|own| Property { of: merged(own.of), ..own.clone() });
        let used = self.outputs.iter().chain(&filters).flat_map(Expr::column_refs);
        let columns =
            used.filter_map(|column| find(&Expr::Column(column.clone()))).sorted().dedup().collect_vec();
        let moved = |expr: &Expr| {
            replace_columns(expr.clone(), |column| {
                Some(placeholder(0, columns.binary_search(&find(column)?).ok()?))
            })
        };
        let (outputs, filters) =
            (self.outputs.iter().map(moved).collect(), filters.iter().map(moved).collect());
        let is_cypher = self.scans.iter().any(|(_, scanned)| matches!(scanned, Scanned::Matches(_)));
        (is_cypher || (pattern.is_connected() && pattern.edges().len() <= MOST_JOINED)).then_some(())?;
        let scans = vec![(0, Scanned::Matches(MatchTable::new(tables, pattern, columns).ok()?))];
        Some(Self { scans, outputs, filters, is_pattern: self.is_pattern })
    }
}

/// Ordering more edges than this would take long.
const MOST_JOINED: usize = 32;

/// What is wanted of a block's matches.
pub(super) struct Wanted<'a> {
    /// Over its columns and those of the `states`.
    pub outputs: &'a [Expr],
    pub states: &'a [State],
    /// One row for all the matches that agree on the columns used.
    pub whole: bool,
}

impl Router {
    /// The wanted outputs for each cell of a block of matches, and whether a view is read.
    pub(super) fn pattern_cells(
        &self,
        block: &Block,
        wanted: Wanted,
        findings: &mut Findings,
    ) -> Result<Option<(LogicalPlan, bool)>> {
        let Scanned::Matches(table) = block.scanned() else { return Ok(None) };
        let tally =
            |state: &State| Some(Tally { of: property_of(state.column.as_ref()?)?, kind: state.kind });
        let keyed = |expr: &Expr| {
            replace_columns(expr.clone(), |own| match field_of(own) {
                Some(field) => Some(value(&table.columns[field])),
                None => {
                    let state =
                        (0..wanted.states.len()).find(|state| *own == column(&state_column(*state)))?;
                    Some(column(&tally(&wanted.states[state]).map_or(WEIGHT.to_owned(), |t| tally_key(&t))))
                }
            })
        };
        let used = |exprs: &[Expr]| {
            let columns = exprs.iter().flat_map(Expr::column_refs);
            columns.filter_map(|column| property_of(&column.name)).sorted().dedup().collect_vec()
        };
        let (filters, late): (Vec<_>, Vec<_>) = block.filters.iter().map(keyed).partition(can_move);
        let outputs = wanted.outputs.iter().map(keyed).collect_vec();
        let dimensions = used(&[&outputs[..], &late].concat());
        let tallies = wanted.states.iter().filter_map(tally).unique().collect_vec();

        let (graph, pattern) = (Graph(&self.tables), &table.pattern);
        if dimensions.iter().any(|key| graph.type_of(pattern, key).is_ok_and(|kind| kind.is_nested())) {
            return Ok(None);
        }
        let shape = PatternCuboid::new(
            pattern.clone(),
            [used(&filters), dimensions.clone()].concat(),
            tallies.clone(),
        );
        let stored = self.views.as_ref().map_or(&[][..], |views| &views.patterns);
        let request = Request { graph, pattern, filters: &filters };
        let cells =
            request.cells(&dimensions, &tallies, wanted.whole, self.views.as_deref().map(|v| v as _))?;

        findings.reasons.push(justify(&cells, stored, &shape, &graph.dimensions(&shape)?));
        let is_substructure = |view: &usize| cells.is_joined || stored[*view].kind == ViewKind::Substructure;
        findings.joins_views |= cells.views.iter().any(is_substructure);
        if self.views.is_some() && block.is_pattern && shape.can_be_stored() {
            let shape = shape.canonical();
            let (table, dimensions) = (shape.pattern.to_string(), graph.dimensions(&shape)?);
            findings.shapes.push(Shape { table, dimensions, pattern: Some(shape) });
        }
        let mut plan = LogicalPlanBuilder::from(cells.plan);
        if let Some(filter) = conjunction(late) {
            plan = plan.filter(filter)?;
        }
        Ok(Some((plan.project(cell_columns(outputs))?.build()?, !cells.views.is_empty())))
    }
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
