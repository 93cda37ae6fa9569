//! Reads groups of patterns.
//!
//! Every shorthand becomes plain triples here, so that the planner sees all of a pattern's edges at once:
//!
//! ```text
//! ?a :wrote/:year 2021 ; :name ?n        ?a :wrote _:1 . _:1 :year 2021 . ?a :name ?n
//! ?a @type author ; @name ?n             ?a a :author . ?a :name ?n
//! ```

use graphcube_error::Result;
use graphcube_planner::rdf::TYPE;
use itertools::Itertools;

use super::{
    Element, Expression, Function, Group, Node, Parser, Path, Repeat, Search, Values, Variable, Verb,
};
use crate::sparql::unsupported;

const RDF: &str = "http://www.w3.org/1999/02/22-rdf-syntax-ns#";

/// What stands between a subject and its objects.
enum Link {
    Variable(Variable),
    Path(Path),
    /// GOLAP's `@type`, whose object needs no prefix.
    Type,
    /// GOLAP's `@isA`, which says nothing that the schema does not.
    IsA,
}

impl Path {
    /// The patterns that match it from `from` to `to`. `hidden` gives the variables between them.
    pub fn elements(&self, from: &Node, to: &Node, hidden: &mut dyn FnMut() -> Variable) -> Group {
        match self {
            Self::Step(iri) => vec![Element::triple(from.clone(), Verb::Iri(iri.clone()), to.clone())],
            Self::Reverse(path) => path.elements(to, from, hidden),
            Self::Sequence(first, second) => {
                let between = Node::Variable(hidden());
                [first.elements(from, &between, hidden), second.elements(&between, to, hidden)].concat()
            }
            Self::Alternatives(paths) => {
                vec![Element::Union(paths.iter().map(|path| path.elements(from, to, hidden)).collect())]
            }
            Self::Except(iris) => {
                let verb = hidden();
                let listed = iris.iter().map(|iri| Expression::Node(Node::Iri(iri.clone())));
                let is_listed = Function::In.of([(&verb).into()].into_iter().chain(listed).collect_vec());
                let step = Element::triple(from.clone(), Verb::Variable(verb), to.clone());
                vec![Element::Union(vec![vec![step, Element::Filter(Function::Not.of([is_listed]))]])]
            }
            Self::Repeated(step, repeat) => {
                let ends = [from.clone(), to.clone()];
                vec![Element::Search(Search { ends, step: (**step).clone(), repeat: *repeat })]
            }
        }
    }
}

impl Parser<'_> {
    /// With its braces.
    pub fn group(&mut self) -> Result<Group> {
        let outer = (self.aggregates.take(), self.cells.take(), self.attributes.take());
        let group = self.between("{}", |parser| {
            let mut group = Group::new();
            while !parser.sees("}") {
                parser.element(&mut group, false)?;
            }
            Ok(group)
        });
        (self.aggregates, self.cells, self.attributes) = outer;
        group
    }

    /// Adds the next pattern to `group`. If `is_lax`, the end of a line may stand for the full stop after triples.
    pub fn element(&mut self, group: &mut Group, is_lax: bool) -> Result<()> {
        if let Some(element) = self.by_keyword()? {
            group.push(element);
            self.symbol(".");
            return Ok(());
        }
        let before = group.len();
        let subject = self.need("a pattern or `}`", |parser| parser.node(group))?;
        // Brackets that hold triples may stand alone.
        if group.len() == before || self.sees_link() {
            self.links(&subject, group)?;
        }
        let is_ended =
            self.symbol(".") || self.sees("}") || self.sees("{") || self.peek(Self::bare).is_some();
        if is_ended || (is_lax && self.starts_line()) { Ok(()) } else { self.expected("`.` or `}`") }
    }

    /// Any pattern but triples.
    fn by_keyword(&mut self) -> Result<Option<Element>> {
        if let Some(word) = ["GRAPH", "SERVICE"].into_iter().find(|word| self.word(word)) {
            return unsupported(word);
        }
        Ok(Some(if self.sees("{") {
            let mut groups = vec![self.group()?];
            while self.word("union") {
                groups.push(self.group()?);
            }
            Element::Union(groups)
        } else if self.word("optional") {
            Element::Optional(self.group()?)
        } else if self.word("minus") {
            Element::Minus(self.group()?)
        } else if self.word("filter") {
            Element::Filter(self.need("a condition in brackets", Self::constraint)?)
        } else if self.word("bind") {
            let (variable, value) = self.between("()", Self::named_value)?;
            Element::Bind(variable, value)
        } else if self.word("values") {
            Element::Values(self.values()?)
        } else if self.word("select") {
            let (select, group) = self.select(Self::group)?;
            if !self.sees("}") {
                return self.expected("`}` after the subquery");
            }
            Element::Select(Box::new(select), group)
        } else {
            return Ok(None);
        }))
    }

    /// `expression AS ?variable`
    pub(super) fn named_value(&mut self) -> Result<(Variable, Expression)> {
        let value = self.expression()?;
        self.expect("AS")?;
        Ok((self.need_variable()?, value))
    }

    pub(super) fn values(&mut self) -> Result<Values> {
        let is_single = !self.sees("(");
        let variables = match is_single {
            true => vec![self.need_variable()?],
            false => {
                self.between("()", |parser| Ok(std::iter::from_fn(|| parser.variable()).collect_vec()))?
            }
        };
        if !variables.iter().all_unique() {
            return Err(self.mistake(self.at, "VALUES names a variable twice; remove one"));
        }
        let row = |parser: &mut Self| -> Result<Vec<_>> {
            let value = |_| match parser.word("undef") {
                true => Ok(None),
                false => parser.need("a value or UNDEF", Self::constant).map(Some),
            };
            variables.iter().map(value).collect()
        };
        let rows = self.between("{}", |parser| {
            let mut rows = Vec::new();
            while !parser.sees("}") {
                rows.push(if is_single { row(parser)? } else { parser.between("()", row)? });
            }
            Ok(rows)
        })?;
        Ok(Values { variables, rows })
    }

    /// A subject or an object. The triples in its brackets go to `group`.
    fn node(&mut self, group: &mut Group) -> Result<Option<Node>> {
        if let Some(variable) = self.variable().or_else(|| self.blank()) {
            Ok(Some(Node::Variable(variable)))
        } else if self.sees("[") {
            let blank = Node::Variable(self.hidden());
            self.between("[]", |parser| if parser.sees("]") { Ok(()) } else { parser.links(&blank, group) })?;
            Ok(Some(blank))
        } else if self.sees("(") {
            self.between("()", |parser| parser.list(group)).map(Some)
        } else {
            self.constant()
        }
    }

    /// RDF keeps a list as a chain of cells, each with its `first` item and the `rest`.
    fn list(&mut self, group: &mut Group) -> Result<Node> {
        let mut items = Vec::new();
        while let Some(item) = self.node(group)? {
            self.count_operator()?;
            items.push(item);
        }
        let mut rest = Node::Iri(format!("{RDF}nil"));
        for item in items.into_iter().rev() {
            let cell = self.hidden();
            group.push(Element::triple(&cell, Verb::Iri(format!("{RDF}first")), item));
            group.push(Element::triple(&cell, Verb::Iri(format!("{RDF}rest")), rest));
            rest = Node::Variable(cell);
        }
        Ok(rest)
    }

    fn sees_link(&mut self) -> bool {
        self.rest().starts_with(['?', '$', '<', '@', '^', '!', '('])
            || self.prefix().is_some()
            || self.peek(|parser| parser.word("a"))
    }

    fn link(&mut self) -> Result<Link> {
        let (at, attribute) = (self.at, self.attribute().map(|name| name.to_lowercase()));
        match attribute.as_deref() {
            Some("type") => return Ok(Link::Type),
            Some("isa") => return Ok(Link::IsA),
            _ => self.at = at,
        }
        self.variable().map_or_else(|| self.path(false).map(Link::Path), |verb| Ok(Link::Variable(verb)))
    }

    /// `:p 1, 2 ; :q 3`
    fn links(&mut self, subject: &Node, group: &mut Group) -> Result<()> {
        let mut goes_on = true;
        while goes_on {
            let link = self.link()?;
            self.object(subject, &link, group)?;
            while self.symbol(",") {
                self.count_operator()?;
                self.object(subject, &link, group)?;
            }
            goes_on = std::iter::from_fn(|| self.symbol(";").then_some(())).count() > 0 && self.sees_link();
        }
        Ok(())
    }

    fn object(&mut self, subject: &Node, link: &Link, group: &mut Group) -> Result<()> {
        let name = match link {
            Link::Type | Link::IsA => self.name()?,
            Link::Variable(_) | Link::Path(_) => None,
        };
        let object = name
            .map_or_else(|| self.need("an object", |parser| parser.node(group)), |iri| Ok(Node::Iri(iri)))?;
        match link {
            Link::Variable(verb) => {
                group.push(Element::triple(subject.clone(), Verb::Variable(verb.clone()), object))
            }
            Link::Path(path) => group.extend(path.elements(subject, &object, &mut || self.hidden())),
            Link::Type => group.push(Element::triple(subject.clone(), Verb::Iri(TYPE.to_owned()), object)),
            Link::IsA => {}
        }
        Ok(())
    }

    /// An IRI as GOLAP may write it: also in quotes, and with no prefix in place of `:`.
    pub fn name(&mut self) -> Result<Option<String>> {
        let at = self.at;
        match self.bare().map_or_else(|| self.string(), |name| Ok(Some(name)))? {
            Some(name) if name.contains(':') => {
                self.at = at;
                self.within_string(|parser| parser.need("an IRI", Self::iri)).map(Some)
            }
            Some(name) => self.local(&name).map(Some),
            None => self.iri(),
        }
    }

    /// If `is_bare`, its steps need no prefix.
    pub fn path(&mut self, is_bare: bool) -> Result<Path> {
        let mut paths = vec![self.sequence(is_bare)?];
        while self.symbol("|") {
            paths.push(self.sequence(is_bare)?);
        }
        Ok(if paths.len() == 1 { paths.remove(0) } else { Path::Alternatives(paths) })
    }

    fn sequence(&mut self, is_bare: bool) -> Result<Path> {
        let mut path = self.step(is_bare)?;
        while self.symbol("/") {
            self.count_operator()?;
            path = Path::Sequence(path.into(), self.step(is_bare)?.into());
        }
        Ok(path)
    }

    fn step(&mut self, is_bare: bool) -> Result<Path> {
        let is_reversed = self.symbol("^");
        let mut path = if self.sees("(") {
            self.between("()", |parser| parser.path(is_bare))?
        } else if self.symbol("!") {
            self.except(is_bare)?
        } else {
            Path::Step(self.predicate(is_bare)?)
        };
        // In `:p +1` and `:p ?x`, the sign belongs to the object.
        if self.numeral().is_none() && self.peek(Self::variable).is_none() {
            let repeats = [("?", Repeat::ZeroOrOne), ("*", Repeat::ZeroOrMore), ("+", Repeat::OneOrMore)];
            if let Some((_, repeat)) = repeats.into_iter().find(|(sign, _)| self.symbol(sign)) {
                path = Path::Repeated(path.into(), repeat);
            }
        }
        Ok(if is_reversed { Path::Reverse(path.into()) } else { path })
    }

    /// After `!`: one predicate, or several in brackets. Those with `^` are about steps backwards.
    fn except(&mut self, is_bare: bool) -> Result<Path> {
        let (mut forward, mut backward) = (Vec::new(), Vec::new());
        let mut one = |parser: &mut Self| -> Result<()> {
            let own = if parser.symbol("^") { &mut backward } else { &mut forward };
            parser.predicate(is_bare).map(|iri| own.push(iri))
        };
        if self.sees("(") {
            self.between("()", |parser| {
                let mut goes_on = !parser.sees(")");
                while goes_on {
                    one(parser)?;
                    goes_on = parser.symbol("|");
                }
                Ok(())
            })?;
        } else {
            one(self)?;
        }
        let reversed = |iris| Path::Reverse(Path::Except(iris).into());
        Ok(match (forward.is_empty(), backward.is_empty()) {
            (_, true) => Path::Except(forward),
            (true, false) => reversed(backward),
            (false, false) => Path::Alternatives(vec![Path::Except(forward), reversed(backward)]),
        })
    }

    pub fn predicate(&mut self, is_bare: bool) -> Result<String> {
        match self.attribute() {
            Some(name) if name.eq_ignore_ascii_case("type") => Ok(TYPE.to_owned()),
            Some(name) => self.local(&name),
            None if is_bare => self.need("an edge type", Self::name),
            None if self.word("a") => Ok(TYPE.to_owned()),
            None => self.need("a predicate, such as `:name`", Self::iri),
        }
    }
}
