//! The table whose scan matches a pattern: it makes a plan for each thing that the planner's wiring names, and gives
//! them all to the operator that matches.
//!
//! For `(a)-[:calls]->(b) WHERE a.age > 30 RETURN b.city`, those are a scan of the people over 30, a scan of all
//! people's cities, and the calls as ordinals. Where the calls have stored links, the operator reads those itself.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::datasource::provider_as_source;
use datafusion::execution::SessionState;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, LogicalPlanBuilder, TableType};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::projection::{ProjectionExec, ProjectionExpr};
use graphcube_error::{Error, Result};
use graphcube_executor::operators::Match;
use graphcube_executor::plan::{OperatorExec, Plan, column_to_proto, pin_to_proto, tasks};
use graphcube_planner::pattern::network::Tie;
use graphcube_planner::pattern::wiring::{Holder, Holding, Listing, Operand, Wiring};
use graphcube_planner::pattern::{Element, Pattern, Property};
use graphcube_proto::{self as proto, MatchTask};
use graphcube_store::manifest::{LinkFile, Links};
use itertools::Itertools;

use super::filter::Filter;
use super::schema::{Graph, WEIGHT, key, tally_key, value};
use crate::files::ROW;
use crate::flat::{FlatTable, ORDINAL, Purpose};
use crate::ordinals;
use crate::session::Distributed;
use crate::shape::column;
use crate::table::{BaseTable, ROW_NUMBER, Tables};

/// With fewer rows than this in its largest member or listing, a pattern gets one thread, and one task of a cluster.
const SHARED_ROWS: u64 = 50_000;

/// A view that is joined.
#[derive(Debug, Clone)]
pub struct Piece {
    pub name: String,
    pub(super) member: usize,
    pub(super) rows: u64,
    /// Has its columns by their keys, and [`ROW`].
    pub(super) scan: LogicalPlanBuilder,
}

#[derive(Debug)]
pub struct Joined {
    pub(super) tables: Tables,
    pub(super) pattern: Pattern,
    pub(super) filters: Vec<Filter>,
    pub(super) wiring: Wiring,
    pub pieces: Vec<Piece>,
    /// `None` if each match is a row.
    pub(super) tallies: Option<Vec<proto::Tally>>,
    /// A node of which only one vertex in so many is matched.
    pub(super) sample: Option<(usize, u32)>,
    pub(super) schema: SchemaRef,
}

fn links_to_proto(edges: &BaseTable, links: &Links) -> proto::Links {
    let file = |LinkFile { file, pieces, degrees }: &LinkFile| proto::LinkFile {
        file: Some(pin_to_proto(&edges.store.pin(file))),
        checksum: String::new(),
        pieces: *pieces,
        squares: degrees.squares,
        most: degrees.most,
    };
    let before: u64 = edges.table.files.iter().take(links.files.start).map(|file| file.rows).sum();
    proto::Links { by_end: links.by_end.iter().map(file).collect(), rows: links.rows, first: before as u32 }
}

impl Joined {
    fn piece(&self, member: usize) -> Result<&Piece> {
        self.pieces
            .iter()
            .find(|piece| piece.member == member)
            .ok_or_else(|| Error::internal("a view was not opened"))
    }

    fn operand(&self, operand: &Operand) -> Result<Expr> {
        Ok(match operand {
            Operand::Property(property) => value(property),
            Operand::Side { condition, side } => self.filters[*condition].side(*side)?,
            Operand::Weight => column(WEIGHT),
            Operand::Tally(tally) => column(&tally_key(tally)),
        })
    }

    /// The columns of a member and then the ordinal, from `rows` that have all that those need.
    async fn shaped(
        &self,
        state: &SessionState,
        mut rows: LogicalPlanBuilder,
        holding: &Holding,
    ) -> Result<Plan> {
        if let Some(test) = conjunction(holding.conditions.iter().map(|own| self.filters[*own].test.clone()))
        {
            rows = rows.filter(test)?;
        }
        let columns =
            holding.columns.iter().zip(0..).map(|(own, n)| Ok(self.operand(own)?.alias(format!("c{n}"))));
        let columns = columns.chain([Ok(column(ROW))]).collect::<Result<Vec<_>>>()?;
        Ok(state.create_physical_plan(&rows.project(columns)?.build()?).await?)
    }

    /// With the name of each column in the cache, if they are just the table's.
    async fn scan_element(
        &self,
        state: &SessionState,
        table: &Arc<BaseTable>,
        holding: &Holding,
    ) -> Result<(Plan, Vec<String>)> {
        let position =
            |property: &Property| Ok::<_, Error>(Graph(&self.tables).locate(&self.pattern, property)?.1);
        let plain = holding.columns.iter().map(|operand| match operand {
            Operand::Property(property) if holding.conditions.is_empty() => position(property),
            _ => Ok(None),
        });
        let plain = plain.collect::<Result<Option<Vec<_>>>>()?;
        if let Some(columns) = plain.filter(|_| holding.conditions.is_empty()) {
            let names = columns.iter().map(|column| format!("{} {column}", table.fingerprint())).collect();
            return Ok((
                table.read(state, table.files()?, &[columns, vec![ROW_NUMBER]].concat()).await?,
                names,
            ));
        }
        let of_column = |operand: &Operand| match operand {
            Operand::Property(property) => vec![property.clone()],
            Operand::Side { condition, side } => self.filters[*condition].properties_of(*side),
            Operand::Weight | Operand::Tally(_) => Vec::new(),
        };
        let tested = holding.conditions.iter().flat_map(|own| self.filters[*own].properties.clone());
        let keyed = holding.columns.iter().flat_map(of_column).chain(tested).unique().map(|property| {
            Ok(position(&property)?
                .map_or_else(|| column(ORDINAL), |own| table.column(own))
                .alias(key(&property)))
        });
        let keyed = keyed.chain([Ok(column(ORDINAL).alias(ROW))]).collect::<Result<Vec<_>>>()?;
        let rows = LogicalPlanBuilder::scan(
            "rows",
            provider_as_source(FlatTable::new(table, Purpose::Planned)),
            None,
        )?;
        Ok((self.shaped(state, rows.project(keyed)?, holding).await?, Vec::new()))
    }

    async fn member(
        &self,
        state: &SessionState,
        position: usize,
        inputs: &mut Vec<Plan>,
    ) -> Result<proto::Member> {
        let (holding, mut member) = (&self.wiring.holdings[position], proto::Member::default());
        let plan = match holding.holder {
            Holder::View(..) => {
                let piece = self.piece(position)?;
                member.size = ordinals::count(&piece.name, piece.rows)?;
                self.shaped(state, piece.scan.clone(), holding).await?
            }
            Holder::Element(element) => {
                let table = self.tables.named(self.pattern.table(element))?;
                member.size = ordinals::count(table.name(), table.stored_rows())?;
                member.sample =
                    self.sample.filter(|(node, _)| element == Element::Node(*node)).map(|(_, n)| n);
                // A row that its table's `where` drops has an ordinal, but no edge leads to it.
                if holding.columns.is_empty()
                    && holding.conditions.is_empty()
                    && self.wiring.network.is_tied(position)
                {
                    return Ok(member);
                }
                let plan;
                (plan, member.names) = self.scan_element(state, table, holding).await?;
                plan
            }
        };
        inputs.push(plan);
        Ok(proto::Member { input: Some(inputs.len() as u32 - 1), ..member })
    }

    async fn listing(
        &self,
        state: &SessionState,
        position: usize,
        inputs: &mut Vec<Plan>,
    ) -> Result<proto::Listing> {
        let plan = match &self.wiring.listings[position] {
            Listing::Edges(name) => {
                let edges = self.tables.named(name)?;
                if let Some(links) = &edges.table.links {
                    let links = links.iter().map(|links| links_to_proto(edges, links)).collect();
                    return Ok(proto::Listing { input: None, links });
                }
                edges
                    .ends()
                    .iter()
                    .try_for_each(|end| ordinals::count(end.name(), end.stored_rows()).map(drop))?;
                let needs_own = |tie: &Tie| matches!(tie, Tie::Rows { reading, .. } if reading.listing == position && reading.columns.len() > 2);
                ordinals::of_edges(
                    state,
                    edges,
                    0..edges.table.files.len(),
                    self.wiring.network.ties.iter().any(needs_own),
                )
                .await?
            }
            Listing::Border { member, nodes } => {
                let piece = self.piece(*member)?;
                let columns =
                    nodes.iter().map(|node| value(&Element::Node(*node).identity())).chain([column(ROW)]);
                let rows = state.create_physical_plan(&piece.scan.clone().project(columns)?.build()?).await?;
                let labels = nodes.iter().map(|node| self.tables.named(&self.pattern.nodes()[*node]));
                let ids: Vec<_> =
                    labels.enumerate().map(|(n, label)| label.map(|label| (n, Some(label)))).try_collect()?;
                ordinals::look_up(state, (rows, piece.rows), &ids, Some(nodes.len())).await?
            }
        };
        inputs.push(plan);
        Ok(proto::Listing { input: Some(inputs.len() as u32 - 1), links: Vec::new() })
    }

    async fn plan(&self, state: &SessionState) -> Result<Plan> {
        let (mut members, mut listings, mut inputs) = (Vec::new(), Vec::new(), Vec::new());
        for position in 0..self.wiring.holdings.len() {
            members.push(self.member(state, position, &mut inputs).await?);
        }
        for position in 0..self.wiring.listings.len() {
            listings.push(self.listing(state, position, &mut inputs).await?);
        }
        let sizes = members.iter().map(|member| member.size).collect_vec();
        let mut rows =
            self.pattern.tables().map(|name| self.tables.named(name).map(|table| table.stored_rows()));
        let is_large = rows.fold_ok(0, u64::max)? >= SHARED_ROWS;
        let shares = if is_large { state.config().target_partitions() as u64 } else { 1 };
        let (threads, parts) =
            if state.config().get_extension::<Distributed>().is_some() { (1, shares) } else { (shares, 1) };
        let largest = sizes.iter().position_max().ok_or_else(|| Error::internal("a pattern has no nodes"))?;
        let task = |part: u64| {
            let mut task = MatchTask { starts: vec![0; sizes.len()], ends: sizes.clone() };
            [task.starts[largest], task.ends[largest]] =
                [part, part + 1].map(|n| (u64::from(sizes[largest]) * n / parts) as u32);
            vec![task]
        };
        let message = proto::Match {
            network: serde_json::to_string(&self.wiring.network)?,
            columns: self.schema.fields().iter().map(|field| column_to_proto(field)).collect(),
            tallies: self.tallies.clone().unwrap_or_default(),
            lists: self.tallies.is_none(),
            threads: threads as u32,
            order: self.wiring.order.clone(),
            rows: self.wiring.groups as u64,
            members,
            listings,
        };
        let storage = self.tables.named(&self.pattern.nodes()[0])?.store.storage.clone();
        Ok(OperatorExec::plan(Match::new(message, storage)?, tasks((0..parts).map(task).collect())?, inputs))
    }
}

#[async_trait]
impl TableProvider for Joined {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn table_type(&self) -> TableType {
        TableType::View
    }

    async fn scan(
        &self,
        state: &dyn Session,
        columns: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> datafusion::error::Result<Plan> {
        let state =
            state.as_any().downcast_ref().ok_or_else(|| Error::internal("a session of an unknown kind"))?;
        let plan = Box::pin(self.plan(state)).await?;
        let Some(columns) = columns else { return Ok(plan) };
        let picked = columns.iter().map(|position| {
            let name = self.schema.field(*position).name();
            ProjectionExpr::new(Arc::new(Column::new(name, *position)), name)
        });
        Ok(Arc::new(ProjectionExec::try_new(picked, plan)?))
    }
}
