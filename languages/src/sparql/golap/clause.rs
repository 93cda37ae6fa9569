//! Gathers the statements of a query into one [`Clause`].
//!
//! GOLAP lets most statements stand anywhere: a function may hold an `AGGREGATE` after the `update` that reads it.
//! Here each call is replaced by its function's statements, and each statement goes to the step that it is part of.
//! A `FILTER` is one whose place matters. In the `WHERE` it chooses members, and in the `GOLAP` results.

use graphcube_error::{Error, Result};
use graphcube_planner::spec::Folders;
use graphcube_planner::{names, refuse};

use super::assignments::Assignment;
use super::correlate::Correlation;
use super::syntax::{Functions, Statement};
use crate::sparql::syntax::{Aggregation, Element, Expression, Group, Parser, Select, Variable};

const MAX_OPERATIONS: usize = 64;
const MAX_STATEMENTS: usize = 1000;

#[derive(Clone)]
pub(super) enum Partitioning {
    /// `@CC-Partition`, as patterns that bind `?node` and `?partition`.
    Nodes(Group),
    /// `@PC-Partition`: the `@partition-item`s of paths.
    Items,
    Paths,
}

/// A `@regular-expression`.
#[derive(Clone)]
pub(super) struct PathCondition {
    pub patterns: Group,
    pub vertices: Vec<Variable>,
}

/// One of `AGGREGATE`, which has a value for each partition.
#[derive(Clone)]
pub(super) struct Total {
    pub variable: Variable,
    pub function: Aggregation,
    /// The first is the value.
    pub over: Vec<Variable>,
    pub filter: Option<Expression>,
}

/// `fconstruct` or `pconstruct` at the start of a query.
pub(super) struct Construct {
    pub is_path: bool,
    pub name: Expression,
}

#[derive(Default)]
pub(in crate::sparql) struct Clause {
    /// What the members must match, beside the condition of their partition.
    pub(super) patterns: Group,
    pub(super) partitioning: Option<Partitioning>,
    pub(super) path: Option<PathCondition>,
    pub(super) group_by: Option<Variable>,
    pub(super) item: Option<Variable>,
    /// Attributes of `?node` by their IRIs, each with its variable.
    pub(super) declared: Vec<(String, Variable)>,
    pub(super) keywords: Vec<String>,
    pub(super) totals: Vec<Total>,
    /// Those of one `SEQUENTIAL` are one list.
    pub(super) assignments: Vec<Vec<Assignment>>,
    pub(super) correlation: Option<Correlation>,
    /// The attributes of folders, and the `FILTER`s of the `GOLAP`. They follow all operations.
    pub(super) finally: Group,
    /// Whether an operation makes folders.
    makes_folders: bool,
    /// Those of `?folder`, for an `fconstruct` at the start of the query.
    attributes: Vec<(Variable, Expression)>,
}

/// An attribute's name as a variable may spell it.
pub(super) fn attribute_variable(name: &str) -> Variable {
    Variable::Named(name.replace('-', "_"))
}

/// Gives an attribute's variable its value, unless that is the variable itself.
pub(super) fn binding(variable: Variable, value: Expression) -> Option<Element> {
    (value.variable() != Some(&variable)).then_some(Element::Bind(variable, value))
}

fn once<T>(slot: &mut Option<T>, value: T, what: &str) -> Result<()> {
    match slot.replace(value) {
        Some(_) => refuse!("a query has only one {what}; remove the other, or give it a query of its own"),
        None => Ok(()),
    }
}

struct Gathering<'g, 'p> {
    parser: &'g Parser<'p>,
    clause: Clause,
    /// The patterns in the `GOLAP`, with its filters.
    inner: Group,
    has_golap: bool,
    /// The variable of an `fconstruct` among the operations.
    folder: Option<Variable>,
    statements: usize,
}

impl Gathering<'_, '_> {
    /// `functions` are those that these statements may call, and `is_inner` says that they are in the `GOLAP`.
    fn add(
        &mut self,
        all: Vec<Statement>,
        functions: &[(String, Vec<Statement>)],
        is_inner: bool,
    ) -> Result<()> {
        self.statements += all.len();
        if self.statements > MAX_STATEMENTS {
            return Err(Error::Limit(
                "with its functions written out, the query is too long; call fewer".to_owned(),
            ));
        }
        for statement in all {
            let clause = &mut self.clause;
            match statement {
                Statement::Patterns(group) if is_inner => self.inner.extend(group),
                Statement::Patterns(group) => clause.patterns.extend(group),
                Statement::Path(path) => once(&mut clause.path, path, "@regular-expression")?,
                Statement::GroupBy(key) => once(&mut clause.group_by, key, "@groupBy")?,
                Statement::Item(item) => once(&mut clause.item, item, "@partition-item")?,
                Statement::Partitioning(kind) => once(&mut clause.partitioning, kind, "kind of partition")?,
                Statement::Declared(attribute, variable) => clause.declared.push((attribute, variable)),
                Statement::Keywords(words) => clause.keywords.extend(words),
                Statement::Attribute(name, value) => {
                    clause.attributes.push((attribute_variable(&name), value))
                }
                Statement::Total(total) => clause.totals.push(total),
                Statement::Assignment(assignment) => clause.assignments.push(vec![assignment]),
                Statement::Correlate(mut correlation, body) => {
                    body.into_iter().try_for_each(|statement| correlation.add(statement))?;
                    once(&mut clause.correlation, correlation, "`correlate`")?;
                }
                Statement::Folder(folder, body) => {
                    let before = clause.attributes.len();
                    once(&mut self.folder, folder, "`fconstruct`")?;
                    self.add(body, functions, false)?;
                    let own = self.clause.attributes.split_off(before);
                    self.clause
                        .finally
                        .extend(own.into_iter().filter_map(|(variable, value)| binding(variable, value)));
                }
                Statement::Golap(body) => {
                    self.has_golap = true;
                    self.add(body, functions, true)?;
                }
                Statement::Sequential(body) => {
                    let before = clause.assignments.len();
                    self.add(body, functions, is_inner)?;
                    let in_order = self.clause.assignments.split_off(before).concat();
                    self.clause.assignments.push(in_order);
                }
                Statement::Call(name, at) => {
                    let known: Vec<_> = functions.iter().map(|(name, _)| name).collect();
                    let found = names::resolve("function", &name, &known)
                        .map_err(|error| self.parser.mistake(at, error))?;
                    // A function may call only those before it, so calls end.
                    self.add(functions[found].1.clone(), &functions[..found], is_inner)?;
                }
            }
        }
        Ok(())
    }
}

impl Clause {
    pub(super) fn of(parser: &Parser, statements: Vec<Statement>, functions: &Functions) -> Result<Self> {
        let (clause, inner, has_golap, folder) = Default::default();
        let mut gathering = Gathering { parser, clause, inner, has_golap, folder, statements: 0 };
        gathering.add(statements, functions, false)?;
        let Gathering { mut clause, mut inner, has_golap, folder, .. } = gathering;
        clause.check(has_golap)?;
        clause.makes_folders = folder.is_some();
        for element in &mut inner {
            // The paper names its folder by `BIND(?folder AS ?title)`, though it is the title that has a value.
            if let Element::Bind(title, value) = &*element
                && let Some(folder) = folder.as_ref().filter(|folder| value.variable() == Some(folder))
            {
                *element = Element::Bind(folder.clone(), title.into());
            }
        }
        if let Some(mut correlation) = clause.correlation.take() {
            let of_members = clause.path.iter().flat_map(|path| &path.patterns).flat_map(Element::variables);
            let of_members = of_members.cloned().chain([super::node(), super::partition()]).collect();
            correlation.take_own(&mut clause.patterns, &mut inner, of_members, &parser.local("")?)?;
            clause.correlation = Some(correlation);
        }
        clause.finally.extend(inner.extract_if(.., |element| matches!(element, Element::Filter(_))));
        clause.patterns.extend(inner);
        Ok(clause)
    }

    fn check(&self, has_golap: bool) -> Result<()> {
        let assignments = self.assignments.iter().flatten().count();
        let operations = assignments + self.totals.len() + self.declared.len() + self.keywords.len();
        if operations > MAX_OPERATIONS {
            refuse!(
                "a GOLAP may have {MAX_OPERATIONS} assignments, aggregates, attributes and keywords; split the query"
            );
        }
        match &self.partitioning {
            None if !has_golap && !self.totals.is_empty() => {
                refuse!("AGGREGATE works within the partitions of a GOLAP; add one, or use GROUP BY")
            }
            None if has_golap || operations > 0 || self.correlation.is_some() => refuse!(
                "a GOLAP starts with its partitions, as in ?analytic @CC-Partition 'node[type=\"author\"].interest'"
            ),
            Some(Partitioning::Nodes(_)) if self.path.is_some() => {
                refuse!(
                    "a @CC-Partition has no @regular-expression; use @PC-Partition, or write the path as patterns"
                )
            }
            None | Some(_) => Ok(()),
        }
    }

    /// Makes a query that constructs folders select each with its attributes, its member and a path's further steps.
    pub(super) fn complete(&self, select: &mut Select, construct: Option<Construct>) -> Result<()> {
        select.distinct |= self.makes_folders || construct.is_some();
        let Some(Construct { is_path, name }) = construct else { return Ok(()) };
        let selected = select.shown.take().filter(|_| select.computed.is_empty());
        let members = selected.as_deref().and_then(<[_]>::split_first);
        let Some((member, steps)) = members.filter(|(_, steps)| is_path || steps.is_empty()) else {
            refuse!(
                "a folder has the members of one variable, and a path those of several; select them by name"
            )
        };
        select.computed =
            [(Variable::named(Folders::NAME), name)].into_iter().chain(self.attributes.clone()).collect();
        select.computed.push((Variable::named(Folders::MEMBER), member.into()));
        select.shown =
            Some(select.computed.iter().map(|(variable, _)| variable).chain(steps).cloned().collect());
        select.computed.retain(|(variable, value)| value.variable() != Some(variable));
        Ok(())
    }
}
