//! The layout of a Stack Exchange data dump.

use graphcube_planner::names;

use crate::profile::Table;
use crate::roles::{Edges, Label, Roles, Target};

/// Each label with its file and its id. Posts name their tags, so a tag's id is its name.
const LABELS: [(&str, &str, &str); 8] = [
    ("User", "Users", "Id"),
    ("Post", "Posts", "Id"),
    ("Tag", "Tags", "TagName"),
    ("Badge", "Badges", "Id"),
    ("Comment", "Comments", "Id"),
    ("Vote", "Votes", "Id"),
    ("PostLink", "PostLinks", "Id"),
    ("PostHistory", "PostHistory", "Id"),
];

/// A label, and the column that has its id.
type End = (&'static str, &'static str);

/// Each edge type with the label whose file holds it, and its ends. There is one between any two labels, so that
/// the short form need not name it.
const EDGES: [(&str, &str, [End; 2]); 11] = [
    ("owns", "Post", [("User", "OwnerUserId"), ("Post", "Id")]),
    ("answers", "Post", [("Post", "Id"), ("Post", "ParentId")]),
    ("tagged", "Post", [("Post", "Id"), ("Tag", "Tags")]),
    ("awarded", "Badge", [("Badge", "Id"), ("User", "UserId")]),
    ("wrote", "Comment", [("User", "UserId"), ("Comment", "Id")]),
    ("about", "Comment", [("Comment", "Id"), ("Post", "PostId")]),
    ("received", "Vote", [("Post", "PostId"), ("Vote", "Id")]),
    ("voted", "Vote", [("User", "UserId"), ("Vote", "Id")]),
    ("links", "PostLink", [("Post", "PostId"), ("PostLink", "Id")]),
    ("revised", "PostHistory", [("Post", "PostId"), ("PostHistory", "Id")]),
    ("edited", "PostHistory", [("User", "UserId"), ("PostHistory", "Id")]),
];

/// Older dumps spell tags `<ale><hops>`, and newer ones `|ale|hops|`.
const TAGS: &str = "SELECT Id AS PostId, unnest(string_to_array(btrim(replace(Tags, '><', '|'), '<>|'), '|')) AS TagName \
    FROM source WHERE btrim(Tags, '<>|') <> ''";
const REASON: &str = "as in every Stack Exchange dump";

pub fn split_tags(tags: &str) -> impl Iterator<Item = &str> {
    tags.split(['<', '>', '|']).filter(|tag| !tag.is_empty())
}

/// `None` unless the tables are such a dump.
pub fn roles(tables: &[Table]) -> Option<Roles> {
    let label = |(name, file, id): (&str, &str, &str)| {
        let table = tables.iter().position(|table| names::same(&table.files.name, file))?;
        Some(Label { table, name: name.to_owned(), id: tables[table].position(id)?, reason: REASON })
    };
    let labels: Vec<_> = LABELS.into_iter().filter_map(label).collect();
    let table_of = |name: &str| labels.iter().find(|label| label.name == name).map(|label| label.table);
    tables[table_of("Post")?].position("PostTypeId")?;

    let edges = |(name, holder, ends): (&str, &str, [(&str, &str); 2])| {
        let table = table_of(holder)?;
        let [from, to] = ends.map(|(label, column)| {
            Some((tables[table].position(column)?, Target::Tables(vec![table_of(label)?])))
        });
        let reference = tables[table].position(ends.iter().find(|(_, column)| *column != "Id")?.1)?;
        let query = (name == "tagged").then(|| (TAGS.to_owned(), ["PostId", "TagName"]));
        (tables[table].whole.columns[reference].filled > 0).then_some(())?;
        Some(Edges {
            table,
            name: name.to_owned(),
            ends: [from?, to?],
            reference: Some(reference),
            query,
            reason: REASON,
        })
    };
    let edges = EDGES.into_iter().filter_map(edges).collect();
    Some(Roles { labels, edges, ..Roles::default() })
}
