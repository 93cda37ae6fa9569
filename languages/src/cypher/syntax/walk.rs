//! Lists what a query or an expression holds at any depth, subqueries included.

use super::{Clause, Expression, Form, Imports, Match, Name, Projection, Query, Variable};

#[derive(Default)]
pub struct Contents<'q> {
    pub matches: Vec<&'q Match>,
    pub projections: Vec<&'q Projection>,
    /// Each subquery and the statement's own, with whether its rows are gathered into one value.
    pub queries: Vec<(&'q Query, bool)>,
    /// The lists of `UNWIND`.
    pub unwound: Vec<&'q Expression>,
    /// Every expression, also those inside others.
    pub parts: Vec<&'q Expression>,
    /// The variables of `UNWIND`, of a list's items and of `CALL (…)`.
    declared: Vec<&'q Variable>,
}

impl<'q> Contents<'q> {
    pub fn of_query(query: &'q Query) -> Self {
        Self::of(|contents| contents.query(query, false))
    }

    pub fn of_clause(clause: &'q Clause) -> Self {
        Self::of(|contents| contents.clause(clause))
    }

    pub fn of_match(matching: &'q Match) -> Self {
        Self::of(|contents| contents.matching(matching))
    }

    pub fn of_expression(expression: &'q Expression) -> Self {
        Self::of(|contents| contents.expression(expression))
    }

    fn of(fill: impl FnOnce(&mut Self)) -> Self {
        let mut contents = Self::default();
        fill(&mut contents);
        contents
    }

    /// Those of variables, as often as they are written, but for the aliases of items.
    pub fn names(&self) -> Vec<&'q Name> {
        let paths = self.matches.iter().flat_map(|matching| &matching.paths).flat_map(|path| &path.variable);
        let elements = self.matches.iter().flat_map(|matching| matching.variables());
        let bound = elements.chain(paths).chain(self.declared.iter().copied()).map(|variable| &variable.name);
        bound.chain(self.parts.iter().filter_map(|part| part.variable())).collect()
    }

    fn query(&mut self, query: &'q Query, is_gathered: bool) {
        self.queries.push((query, is_gathered));
        query.sides.iter().flatten().for_each(|clause| self.clause(clause));
    }

    fn clause(&mut self, clause: &'q Clause) {
        match clause {
            Clause::Match(matching) => self.matching(matching),
            Clause::Project(projection) => {
                self.projections.push(projection);
                projection.expressions().for_each(|expression| self.expression(expression));
            }
            Clause::Unwind(list, item) => {
                self.unwound.push(list);
                self.declared.push(item);
                self.expression(list);
            }
            Clause::Call(call) => {
                if let Imports::Listed(variables) = &call.imports {
                    self.declared.extend(variables);
                }
                self.query(&call.query, false);
            }
        }
    }

    fn matching(&mut self, matching: &'q Match) {
        self.matches.push(matching);
        let along = matching.links().flat_map(|link| &link.properties).map(|(_, value)| value);
        matching.conditions.iter().chain(along).for_each(|condition| self.expression(condition));
    }

    fn expression(&mut self, expression: &'q Expression) {
        for part in expression.parts() {
            self.parts.push(part);
            match &part.form {
                Form::Count(matching) => self.matching(matching),
                Form::Subquery(_, query) => self.query(query, true),
                Form::Each(_, item) => self.declared.push(item),
                Form::Reduce { total, item } => self.declared.extend([total, item]),
                _ => {}
            }
        }
    }
}

impl Projection {
    /// Its items, its sort keys and its condition.
    pub fn expressions(&self) -> impl Iterator<Item = &Expression> {
        let items = self.items.iter().map(|(item, _)| item);
        items.chain(self.order.iter().map(|(key, _)| key)).chain(&self.condition)
    }
}
