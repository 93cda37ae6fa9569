//! A table of the spec, resolved against the columns that its data turned out to have.
//!
//! If `person` has the dimension `city` and `knows` joins people, then `knows` has a dimension `city` too,
//! made of the two [`Field`]s `src_city` and `dst_city`.

use std::sync::Arc;

use itertools::Itertools;

use crate::lattice::{Cuboid, Lattice, MAX_DIMENSIONS};
use crate::measure::{Measure, State, StateKind};
use crate::pattern::{Edge, Element, Pattern, Property};
use crate::spec::{Role, TableSpec};
use crate::{Mistake, Result, names, refuse};

/// Where a column of a flat edge table comes from.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Part {
    Own,
    Source,
    Target,
}

impl Part {
    pub const ALL: [Self; 3] = [Self::Own, Self::Source, Self::Target];
    pub const ENDS: [Self; 2] = [Self::Source, Self::Target];
}

/// What the rows of a table are. `T` is how the tables at its ends are known.
#[derive(Debug, Clone, PartialEq)]
pub enum Kind<T> {
    /// Vertices.
    Label,
    /// Edges, with the labels of their source and target.
    EdgeType([T; 2]),
}

impl<T> Kind<T> {
    pub fn is_label(&self) -> bool {
        match self {
            Self::Label => true,
            Self::EdgeType(_) => false,
        }
    }

    /// The labels that its rows refer to, to go through them.
    pub fn ends(&self) -> &[T] {
        match self {
            Self::Label => &[],
            Self::EdgeType(ends) => ends,
        }
    }

    /// The kind of the table of `spec`, whose ends `find` looks up by the names of their labels.
    pub fn of<E>(
        spec: &TableSpec,
        find: impl Fn(&str) -> std::result::Result<T, E>,
    ) -> std::result::Result<Self, E> {
        Ok(match &spec.role {
            Role::Vertex { .. } => Self::Label,
            Role::Edge(edge) => Self::EdgeType([find(&edge.ends[0].vertex)?, find(&edge.ends[1].vertex)?]),
        })
    }
}

/// A column of the flat table.
#[derive(Debug, Clone, PartialEq)]
pub struct Field {
    pub name: String,
    pub part: Part,
    /// Its position among the columns of the table that it comes from.
    pub column: usize,
    /// It lost a clash of names to one of the edge's own columns, so only a join reaches it.
    pub hidden: bool,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Dimension {
    /// The bare name, or `table.name` where two clash.
    pub name: String,
    /// Positions in [`Model::fields`]: two if the dimension covers both ends.
    pub fields: Vec<usize>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Model {
    pub spec: TableSpec,
    /// The table's own columns, then those of its source and of its target.
    pub fields: Vec<Field>,
    /// The id column of a label, or the two end columns of an edge type.
    pub keys: Vec<usize>,
    /// For each of those, the columns that it is made of.
    pub key_parts: Vec<Vec<usize>>,
    pub kind: Kind<Arc<Model>>,
    pub dimensions: Vec<Dimension>,
    pub lattice: Lattice,
    /// `count` first. Columns are spelled as in the data.
    pub measures: Vec<Measure>,
}

impl Model {
    /// Resolves `spec` against its own `columns`.
    pub fn new(spec: &TableSpec, columns: &[String], kind: Kind<Arc<Model>>) -> Result<Self> {
        let ends = kind.ends();
        let column = |key: &str, name: &str| {
            names::resolve("column", name, columns)
                .map_err(|error| error.at(format!("{}.{key}", spec.heading())))
        };
        let (mut keys, mut key_parts) = (Vec::new(), Vec::new());
        for (key, setting) in
            spec.keys().into_iter().zip(if kind.is_label() { &["id"][..] } else { &["from", "to"] })
        {
            key_parts.push(spec.parts_of(key).into_iter().map(|part| column(setting, part)).try_collect()?);
            keys.push(column(setting, key)?);
        }
        let mut measures = spec.measures.clone();
        for name in measures.iter_mut().filter_map(|measure| measure.column.as_mut()) {
            let found = column("measures", name).map_err(|error| match name.contains(['+', '*', '/', '(']) {
                true => Mistake(format!("{error} (name an expression in `derive` first)")),
                false => error,
            });
            name.clone_from(&columns[found?]);
        }
        let fields = flat_fields(columns, ends);

        let mut declared: Vec<(&str, &str, Vec<usize>)> = Vec::new();
        let mut steps = Vec::new();
        let same_label = matches!(ends, [a, b] if a.spec.name == b.spec.name);
        let owners = match &kind {
            Kind::EdgeType([end, _]) if same_label => vec![(&end.spec, &Part::ENDS[..])],
            Kind::EdgeType([from, to]) => vec![(&from.spec, &Part::ENDS[..1]), (&to.spec, &Part::ENDS[1..])],
            Kind::Label => vec![],
        };
        for (owner, parts) in owners.into_iter().chain([(spec, &[Part::Own][..])]) {
            let first = declared.len();
            for (position, name) in owner.dimensions.iter().enumerate() {
                let (own, name) = match parts[0] {
                    Part::Own => column("dimensions", name).map(|own| (own, &columns[own]))?,
                    part => {
                        let end = &ends[part as usize - 1];
                        let own = end.dimensions[position].fields[0];
                        (own, &end.fields[own].name)
                    }
                };
                let found =
                    fields.iter().positions(|f| f.column == own && parts.contains(&f.part)).collect_vec();
                if declared.iter().any(|(_, _, other)| *other == found) {
                    refuse!("`{}.dimensions` repeats `{name}`; name it once", spec.heading());
                }
                declared.push((&owner.name, name, found));
            }
            for levels in &owner.hierarchies {
                let levels = levels.iter().filter_map(|level| names::find(level, &owner.dimensions));
                steps.extend(levels.map(|level| first + level).tuple_windows::<(_, _)>());
            }
        }
        if declared.len() > MAX_DIMENSIONS {
            let (table, count) = (spec.heading(), declared.len());
            refuse!("[{table}] has {count} dimensions, its ends' included; the limit is {MAX_DIMENSIONS}");
        }
        let dimensions = declared.iter().map(|(table, name, fields)| {
            let clash = declared.iter().any(|(other, twin, _)| other != table && names::same(twin, name));
            Dimension {
                name: if clash { format!("{table}.{name}") } else { (*name).to_owned() },
                fields: fields.clone(),
            }
        });
        let dimensions = dimensions.collect_vec();
        let lattice = Lattice::new(dimensions.len(), &steps);
        Ok(Self { spec: spec.clone(), fields, keys, key_parts, kind, dimensions, lattice, measures })
    }

    pub fn name(&self) -> &str {
        &self.spec.name
    }

    /// The names of the table's own columns.
    pub fn columns(&self) -> Vec<&str> {
        self.fields.iter().filter(|field| field.part == Part::Own).map(|field| field.name.as_str()).collect()
    }

    /// The flat position of a column of the table or of one of its ends.
    pub fn field(&self, part: Part, column: usize) -> usize {
        self.fields.iter().take_while(|field| field.part != part).count() + column
    }

    pub fn dimension_of(&self, field: usize) -> Option<usize> {
        self.dimensions.iter().position(|dimension| dimension.fields.contains(&field))
    }

    /// The pattern whose matches are its rows: one node, or one edge between two.
    pub fn pattern(&self) -> Pattern {
        match &self.kind {
            Kind::Label => Pattern::new(vec![self.name().into()], Vec::new(), []),
            Kind::EdgeType(ends) => {
                let edge = Edge { table: self.name().into(), ends: [0, 1], both_ways: false };
                Pattern::new(ends.iter().map(|end| end.name().into()).collect(), vec![edge], [])
            }
        }
    }

    /// What a flat column is in a larger pattern, where that one begins at this `node` and `edge`.
    pub fn property(&self, field: usize, node: usize, edge: usize) -> Property {
        let Field { name, part, column, .. } = &self.fields[field];
        let named = |of| Property { of, column: Some(name.as_str().into()) };
        match (self.keys.iter().position(|key| *key == field), &self.kind, part) {
            (Some(end), ..) => Element::Node(node + end).identity(),
            (None, Kind::Label, _) => named(Element::Node(node)),
            (None, Kind::EdgeType(_), Part::Own) => named(Element::Edge(edge)),
            (None, Kind::EdgeType([source, _]), Part::Source) => source.property(*column, node, edge),
            (None, Kind::EdgeType([_, target]), Part::Target) => target.property(*column, node + 1, edge),
        }
    }

    /// Whether an edge of this type can end where it starts.
    pub fn joins_one_label(&self) -> bool {
        matches!(&self.kind, Kind::EdgeType([from, to]) if from.name() == to.name())
    }

    pub fn names_of(&self, cuboid: Cuboid) -> Vec<String> {
        cuboid.dimensions().map(|dimension| self.dimensions[dimension].name.clone()).collect()
    }

    /// The cuboid of these dimensions, if the table has them all.
    pub fn cuboid(&self, names: &[String]) -> Option<Cuboid> {
        names
            .iter()
            .map(|name| self.dimensions.iter().position(|dimension| dimension.name == *name))
            .collect()
    }

    /// A cuboid's flat columns, in the order in which a view stores them.
    pub fn fields_of(&self, cuboid: Cuboid) -> Vec<usize> {
        cuboid.dimensions().flat_map(|dimension| self.dimensions[dimension].fields.iter().copied()).collect()
    }

    /// Whether a measure asks for this state, rather than the build keeping it for its own needs.
    pub fn declares(&self, state: &State) -> bool {
        self.measures.iter().any(|m| m.column == state.column && m.function.states().contains(&state.kind))
    }

    /// What a build computes per cell, the count of rows first. Each column's count precedes its other
    /// states, since it tells a sum of nothing from a sum of zero.
    pub fn states(&self) -> Vec<State> {
        let undirected = self.joins_one_label() && self.spec.edge().is_some_and(|edge| !edge.directed);
        let mut states = Vec::new();
        for nonloop in [false, true].into_iter().take(1 + usize::from(undirected)) {
            for measure in self.measures.iter().filter(|measure| !measure.function.states().is_empty()) {
                let kinds = [StateKind::Count].into_iter().chain(measure.function.states());
                states.extend(kinds.map(|kind| State { kind, column: measure.column.clone(), nonloop }));
            }
        }
        states.into_iter().unique().collect()
    }
}

fn flat_fields(columns: &[String], ends: &[Arc<Model>]) -> Vec<Field> {
    let own = |(column, name): (usize, &String)| Field {
        name: name.clone(),
        part: Part::Own,
        column,
        hidden: false,
    };
    let mut fields = columns.iter().enumerate().map(own).collect_vec();
    for ((end, part), side) in ends.iter().zip(Part::ENDS).zip(["src", "dst"]) {
        for (column, name) in end.columns().into_iter().enumerate() {
            let usual = format!("{side}_{name}");
            let hidden = columns.iter().any(|own| names::same(own, &usual));
            let name = if hidden { names::unused(&format!("{side}.{name}"), columns) } else { usual };
            fields.push(Field { name, part, column, hidden });
        }
    }
    fields
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::spec::Spec;

    #[test]
    fn an_edge_type_has_its_ends_dimensions_and_its_own() {
        let text = "[vertices.p]\nsource = 'p'\nid = 'id'\ndimensions = ['CITY', 'year']\n\
                    [edges.e]\nsource = 'e'\nfrom = {vertex = 'p', column = 'src_id'}\n\
                    to = {vertex = 'p', column = 'b'}\ndimensions = ['year']\nmeasures = ['avg(B)', 'median(b)']";
        let spec = Spec::parse(text, "cube").unwrap();
        let person = Arc::new(
            Model::new(&spec.tables[0], &["id", "city", "year"].map(String::from), Kind::Label).unwrap(),
        );
        let columns = ["src_id", "b", "year"].map(String::from);
        let edge = Model::new(&spec.tables[1], &columns, Kind::EdgeType([person.clone(), person])).unwrap();
        assert_eq!(edge.names_of(edge.lattice.finest()), ["city", "p.year", "e.year"]);
        let stored = edge.fields_of(Cuboid(0b101)).into_iter().map(|field| edge.fields[field].name.as_str());
        assert_eq!(stored.collect_vec(), ["src_city", "dst_city", "year"]);
        assert!(edge.fields[edge.field(Part::Source, 0)].hidden);
        assert_eq!(edge.states().iter().map(State::name).collect_vec(), ["count", "count_b", "sum_b"]);
    }
}
