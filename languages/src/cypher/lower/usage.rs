//! Finds out what a query needs of each variable, so that a match carries no more than that.
//!
//! In `MATCH (a)-[r]->(b) RETURN a.city, count(DISTINCT r)`, `a` needs the property `city`, `r` its identity, and `b`
//! nothing. The fewer columns a pattern has, the more views can answer it.

use std::collections::{BTreeSet, HashMap};

use itertools::Itertools;

use super::aggregates::Aggregation;
use crate::cypher::syntax::{Clause, Expression, Form, Name, Statement};

#[derive(Debug, Clone, Default)]
pub(super) struct Needs {
    pub properties: BTreeSet<String>,
    /// It is compared, counted, grouped by or matched again.
    pub identity: bool,
    /// It is returned or collected, with all its properties.
    pub whole: bool,
}

/// By name, whatever the scope: needing too much costs only time.
pub(super) struct Usage {
    needs: HashMap<Name, Needs>,
    /// What `*` needs of every variable.
    of_all: Needs,
    /// How often each name is written.
    mentions: HashMap<Name, usize>,
}

fn variable(expression: &Expression) -> Option<&Name> {
    if let Form::Variable(name) = &expression.form { Some(name) } else { None }
}

impl Needs {
    fn add(&mut self, other: &Self) {
        self.properties.extend(other.properties.iter().cloned());
        (self.identity, self.whole) = (self.identity || other.identity, self.whole || other.whole);
    }
}

impl Usage {
    pub fn of(statement: &Statement) -> Self {
        let (mut needs, mut of_all) = (HashMap::<Name, Needs>::new(), Needs::default());
        let (matches, expressions) = statement.walk();
        for repeated in matches.iter().flat_map(|matching| matching.variables()).map(|v| &v.name).duplicates()
        {
            needs.entry(repeated.clone()).or_default().identity = true;
        }
        for part in expressions.iter().flat_map(|expression| expression.parts()) {
            for name in part.operands.iter().filter_map(variable) {
                let needs = needs.entry(name.clone()).or_default();
                match &part.form {
                    Form::Property(property) => _ = needs.properties.insert(property.text.clone()),
                    Form::Call { name, .. } if Aggregation::named(name) == Some(Aggregation::Collect) => {
                        needs.whole = true
                    }
                    Form::Call { name, distinct } => {
                        needs.identity |= *distinct || name.eq_ignore_ascii_case("id")
                    }
                    Form::Binary(_) => needs.identity = true,
                    _ => {}
                }
            }
        }
        // From the last clause back, since an alias passes its needs on to what it names.
        for clause in statement.queries.iter().flatten().rev() {
            let Clause::Project(projection) = clause else { continue };
            let own = Needs { identity: true, whole: projection.returns, ..Needs::default() };
            if projection.keeps_all {
                of_all.add(&own);
            }
            for (name, alias) in
                projection.items.iter().filter_map(|(item, alias)| variable(item).zip(Some(alias)))
            {
                // A later pattern may match it again under its new name.
                let later = needs.entry(Name::Written(alias.text.clone())).or_default();
                later.identity = true;
                let later = later.clone();
                [own.clone(), later].iter().for_each(|more| needs.entry(name.clone()).or_default().add(more));
            }
        }
        let bound = matches.iter().flat_map(|matching| matching.variables()).map(|variable| &variable.name);
        let paths =
            matches.iter().flat_map(|matching| &matching.paths).filter_map(|path| path.variable.as_ref());
        let used = expressions.iter().flat_map(|expression| expression.parts()).filter_map(variable);
        let aliases = statement.queries.iter().flatten().flat_map(|clause| match clause {
            Clause::Project(projection) => &projection.items[..],
            Clause::Match(_) => &[],
        });
        let aliases = aliases.map(|(_, alias)| Name::Written(alias.text.clone()));
        let mentions = bound.chain(paths.map(|path| &path.name)).chain(used).cloned().chain(aliases).counts();
        Self { needs, of_all, mentions }
    }

    /// Whether the query could as well have left a variable out.
    pub fn is_idle(&self, variable: &Name) -> bool {
        self.mentions.get(variable) == Some(&1) && !self.needs(variable).identity
    }

    pub fn needs(&self, variable: &Name) -> Needs {
        let mut needs = self.needs.get(variable).cloned().unwrap_or_default();
        if variable.written().is_some() {
            needs.add(&self.of_all);
        }
        needs
    }
}
