//! Labels that no file lists. Their vertices are the ends of edges, with what the rows repeat about each.
//!
//! ```text
//! start_id  start_name  end_id  end_name             id  name
//! 7         Pier        9       Park          ─►     7   Pier
//! 9         Park        7       Pier                 9   Park
//! ```
//!
//! Ends in several tables are one label if they are called alike, or share values that chance does not explain.

use graphcube_planner::names;
use graphcube_planner::spec::TextOptions;
use itertools::Itertools;

use crate::evidence::{MOST_COLUMNS, SURPRISING};
use crate::pairs::surprise;
use crate::profile::Table;
use crate::roles::Roles;
use crate::section::sql_name;
use crate::sketch::Kind;
use crate::words;

/// So many rows must repeat an id before a column counts as its attribute by the values alone.
const LEAST_REPEATS: usize = 20;

#[derive(Debug, Clone)]
pub struct Implied {
    pub name: String,
    /// Each table and column that holds its ids.
    pub ends: Vec<(usize, usize)>,
}

/// A column of the label, and the column that it comes from beside each end.
pub struct Attribute {
    pub name: String,
    pub columns: Vec<usize>,
}

/// Whether one table of a spec can read all these ends: their files have the same settings, and no column of the
/// same name that is something else.
fn fit_together(tables: &[Table], ends: &[(usize, usize)]) -> bool {
    let options = |table: usize| TextOptions {
        nulls: Vec::new(),
        as_text: Vec::new(),
        ..tables[table].files.options.clone()
    };
    let is_end_everywhere = |&(table, column): &(usize, usize)| {
        let name = tables[table].name(column);
        ends.iter()
            .all(|(other, _)| tables[*other].position(name).is_none_or(|same| ends.contains(&(*other, same))))
    };
    ends.iter()
        .map(|(table, column)| (options(*table), tables[*table].columns.parts(*column).len()))
        .all_equal()
        && ends.iter().all(is_end_everywhere)
}

/// The position among `roles.implied` of the label for these columns of a table, which is added if there is none.
pub fn label(tables: &[Table], roles: &mut Roles, name: String, table: usize, columns: &[usize]) -> usize {
    let ends = columns.iter().map(|column| (table, *column)).collect_vec();
    let shares_values = |known: &Implied| {
        let mut pairs = known.ends.iter().filter(|(other, _)| *other != table).cartesian_product(columns);
        pairs.any(|((other, theirs), ours)| {
            surprise(tables[*other].sketch(*theirs), tables[table].sketch(*ours)) >= SURPRISING
        })
    };
    let is_elsewhere = |known: &Implied| known.ends.iter().all(|(other, _)| *other != table);
    let same = roles
        .implied
        .iter()
        .position(|known| is_elsewhere(known) && (known.name == name || shares_values(known)));
    if let Some(position) = same {
        let known = &roles.implied[position];
        let (first, fits) =
            (tables[known.ends[0].0].files.show(), fit_together(tables, &[&known.ends[..], &ends].concat()));
        let doubt = match fits {
            false => Some(format!(
                "its ends seem to be those of {first}, but get a label of their own, since the files are laid out differently; to join them, list the vertices in a file"
            )),
            true if name == "node" && !shares_values(known) => {
                Some(format!("it is read as one graph with {first}; if they are two, run `init` on each"))
            }
            true => None,
        };
        roles.doubts.extend(doubt.map(|doubt| (table, doubt)));
        if fits {
            roles.implied[position].ends.extend(ends);
            return position;
        }
    }
    roles.implied.push(Implied { name, ends });
    roles.implied.len() - 1
}

impl Implied {
    /// The columns of its id.
    pub fn id(&self, tables: &[Table]) -> Vec<String> {
        let (table, column) = (&tables[self.ends[0].0], self.ends[0].1);
        let mut id = Vec::new();
        for part in table.columns.parts(column) {
            let name = if part == column {
                "id".to_owned()
            } else {
                words::without_roles(table.name(part)).join("_")
            };
            id.push(names::unused(&words::identifier(&name), &id));
        }
        id
    }

    /// What the rows repeat with its ids, if they are all in one table. `taken` are that table's ends.
    pub fn attributes(&self, tables: &[Table], taken: &[usize]) -> Vec<Attribute> {
        let Ok(table) = self.ends.iter().map(|(table, _)| *table).all_equal_value() else {
            return Vec::new();
        };
        let (table, ends) = (&tables[table], self.ends.iter().map(|(_, column)| *column).collect_vec());
        let is_free = |column: &usize| {
            let is_plain =
                !matches!(table.sketch(*column).kind, Kind::Empty | Kind::Uuid | Kind::Wide | Kind::Other);
            let is_ambiguous = table.findings.ambiguous.iter().any(|(name, _)| name == table.name(*column));
            is_plain && !is_ambiguous && !taken.contains(column) && table.label != Some(*column)
        };
        let free = (0..table.width().min(MOST_COLUMNS)).filter(is_free).collect_vec();
        let subject = words::subject(table.name(ends[0]));
        // The words of a column that its end lacks: `name` for `start_station_name` beside `start_station_id`.
        let rest = |column: usize, end: usize| {
            let (words, of_end) = (words::split(table.name(column)), words::meaning(table.name(end)));
            let rest = words
                .iter()
                .filter(|word| !of_end.contains(word) && !subject.contains(word))
                .cloned()
                .collect_vec();
            let role = of_end.iter().filter(|word| !subject.contains(word)).collect_vec();
            let is_marked = rest.len() < words.len() && role.iter().all(|word| words.contains(word));
            (rest, is_marked)
        };
        let follows = |column: usize, end: usize| {
            let (sketch, ids) = (table.sketch(column), table.sketch(end));
            let is_shown = ids.repeats(sketch).0 >= LEAST_REPEATS && sketch.distinct() > 1;
            // Without repeats, a time or an amount is more likely the edge's own.
            let is_named = rest(column, end).1
                && !matches!(sketch.kind, Kind::Time)
                && (ids.repeats(sketch).0 > 0 || !sketch.is_number());
            ids.determines(sketch) && (is_shown || is_named)
        };
        let (mut attributes, mut known) = (Vec::new(), self.id(tables));
        for &column in free.iter().filter(|column| follows(**column, ends[0])) {
            let name = rest(column, ends[0]).0;
            let beside = |end: &usize| {
                let is_match = |other: &&usize| {
                    **other != column
                        && rest(**other, *end).0 == name
                        && table.sketch(**other).kind == table.sketch(column).kind
                };
                free.iter().filter(is_match).find(|other| follows(**other, *end)).copied()
            };
            if let Some(columns) = [Some(column)].into_iter().chain(ends[1..].iter().map(beside)).collect() {
                let name =
                    if name.is_empty() { "name".to_owned() } else { words::identifier(&name.join("_")) };
                known.push(names::unused(&name, &known));
                attributes.extend(known.last().map(|name| Attribute { name: name.clone(), columns }));
            }
        }
        attributes
    }

    /// The SQL that makes its rows from those of its ends' files.
    pub fn query(&self, tables: &[Table], attributes: &[Attribute]) -> String {
        let id = self.id(tables).iter().map(|name| sql_name(name)).collect_vec();
        let kinds = |part: usize| {
            self.ends
                .iter()
                .map(move |(at, end)| tables[*at].sketch(tables[*at].columns.parts(*end)[part]).kind)
        };
        let select = |(position, (table, end)): (usize, &(usize, usize))| {
            let table = &tables[*table];
            let parts = table.columns.parts(*end);
            let keys = parts.iter().enumerate().map(|(part, column)| {
                let (name, kind) = (sql_name(table.name(*column)), table.sketch(*column).kind);
                let value = if kind == Kind::Whole { format!("CAST({name} AS BIGINT)") } else { name };
                let is_spelled = kind != Kind::Text && kinds(part).any(|other| other == Kind::Text);
                format!(
                    "{} AS {}",
                    if is_spelled { format!("CAST({value} AS VARCHAR)") } else { value },
                    id[part]
                )
            });
            let others = attributes.iter().map(|it| {
                format!("{} AS {}", sql_name(table.name(it.columns[position])), sql_name(&it.name))
            });
            format!(
                "{} FROM source WHERE {}",
                keys.chain(others).join(", "),
                crate::section::is_filled(table, *end)
            )
        };
        let mut selects = self.ends.iter().enumerate().map(select).unique();
        if attributes.is_empty() {
            return selects.map(|select| format!("SELECT DISTINCT {select}")).join(" UNION ");
        }
        let greatest = attributes.iter().map(|it| format!("max({0}) AS {0}", sql_name(&it.name))).join(", ");
        format!(
            "SELECT {0}, {greatest} FROM (SELECT {1}) GROUP BY {0}",
            id.join(", "),
            selects.join(" UNION ALL SELECT ")
        )
    }
}
