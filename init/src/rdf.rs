//! A spec for RDF: classes become labels, literals columns, and links edge types.
//!
//! A literal with several values becomes a label of its own. Every triple stays in `triples` whatever is mapped.

use std::hash::BuildHasher;

use arrow::array::{AsArray, RecordBatch};
use foldhash::quality::FixedState;
use foldhash::{HashMap, HashSet};
use graphcube_error::Result;
use graphcube_planner::names;
use graphcube_planner::rdf::{RESOURCE, TRIPLES, TYPE, Terms};
use graphcube_planner::units::counted;
use graphcube_sources::read::read_rows;
use graphcube_store::storage::Storage;
use indexmap::{IndexMap, IndexSet};
use itertools::Itertools;
use url::Url;

use crate::gather::Files;
use crate::section::{Section, key, toml};
use crate::{Found, Proposal, words};

const MOST_LABELS: usize = 16;
const MOST_EDGE_TYPES: usize = 32;
const MOST_COLUMNS: usize = 24;
const MOST_DIMENSIONS: usize = 3;
const MOST_GROUPS: usize = 500;

/// Subjects and objects are known by their hashes.
#[derive(Default)]
struct Triples {
    predicates: IndexSet<String>,
    classes: IndexMap<String, HashSet<u64>>,
    all: Vec<(u64, usize, u64, bool)>,
    kinds: HashMap<usize, Terms>,
    prefixes: IndexMap<String, String>,
}

/// What the instances of one class have for one predicate.
#[derive(Default)]
struct Usage {
    triples: usize,
    subjects: usize,
    objects: HashSet<u64>,
    /// The triples that lead to each class.
    targets: HashMap<usize, usize>,
}

impl Triples {
    fn add(&mut self, batch: &RecordBatch) {
        let [subjects, predicates, objects] = [0, 1, 2].map(|column| batch.column(column).as_string::<i32>());
        for row in 0..batch.num_rows() {
            let (predicate, object) = (predicates.value(row), objects.value(row));
            let [from, to] = [subjects.value(row), object].map(|term| FixedState::default().hash_one(term));
            let kind = Terms::of(object);
            if predicate == TYPE && kind == Terms::Resources && !object.starts_with("_:") {
                self.classes.entry(object.to_owned()).or_default().insert(from);
                continue;
            }
            let known = self.predicates.get_index_of(predicate);
            let predicate = known.unwrap_or_else(|| self.predicates.insert_full(predicate.to_owned()).0);
            self.kinds.entry(predicate).and_modify(|known| *known = known.or(kind)).or_insert(kind);
            self.all.push((from, predicate, to, kind == Terms::Resources));
        }
    }

    /// By class and predicate.
    fn usages(&self) -> Vec<((usize, usize), Usage)> {
        let classes_of = |node: u64| self.classes.values().positions(move |members| members.contains(&node));
        let mut usages = HashMap::<_, Usage>::default();
        for run in self.all.chunk_by(|a, b| (a.0, a.1) == (b.0, b.1)) {
            for class in classes_of(run[0].0) {
                let usage = usages.entry((class, run[0].1)).or_default();
                (usage.triples, usage.subjects) = (usage.triples + run.len(), usage.subjects + 1);
                for &(_, _, object, is_resource) in run {
                    usage.objects.extend((usage.objects.len() <= MOST_GROUPS).then_some(object));
                    classes_of(object)
                        .filter(|_| is_resource)
                        .for_each(|to| *usage.targets.entry(to).or_default() += 1);
                }
            }
        }
        usages.into_iter().sorted_by_key(|(key, usage)| (std::cmp::Reverse(usage.triples), *key)).collect()
    }

    /// An IRI as the spec writes it.
    fn short(&self, iri: &str) -> String {
        let short = self
            .prefixes
            .iter()
            .filter_map(|(prefix, start)| Some(format!("{prefix}:{}", iri.strip_prefix(start)?)));
        let in_full = if iri.contains("://") { iri.to_owned() } else { format!("<{iri}>") };
        toml(short.filter(|short| !short.contains("://")).min_by_key(String::len).unwrap_or(in_full))
    }
}

fn local_name(iri: &str) -> String {
    words::identifier(iri.trim_end_matches(['/', '#']).rsplit(['/', '#', ':']).next().unwrap_or_default())
}

async fn read(storage: &Storage, files: &[Files]) -> Result<Triples> {
    let mut triples = Triples::default();
    for (files, source) in
        files.iter().flat_map(|files| files.sources.iter().map(move |source| (files, source)))
    {
        let each = |triples: &mut Triples, batch: RecordBatch, _: &[u64]| {
            triples.add(&batch);
            Ok(true)
        };
        let findings;
        (triples, findings) = read_rows(storage, source, files.settings(), triples, each).await?;
        triples
            .prefixes
            .extend(findings.prefixes.into_iter().flatten().filter(|(prefix, _)| !prefix.is_empty()));
    }
    triples.prefixes.sort_keys();
    triples.all.sort_unstable();
    triples.all.dedup();
    triples.classes.shift_remove(RESOURCE);
    if triples.classes.is_empty() {
        let resources =
            triples.all.iter().flat_map(|&(from, _, to, is_link)| [from, if is_link { to } else { from }]);
        triples.classes.insert(RESOURCE.to_owned(), resources.collect());
    }
    triples.classes.sort_by(|a, ours, b, theirs| (theirs.len(), a).cmp(&(ours.len(), b)));
    triples.classes.truncate(MOST_LABELS);
    Ok(triples)
}

pub async fn propose(storage: &Storage, files: &[Files], home: &Url, proposal: &mut Proposal) -> Result<()> {
    let triples = read(storage, files).await?;
    let mut section = Section(format!(
        "# Written by `graphcube init`, for up to {MOST_LABELS} classes and {MOST_EDGE_TYPES} links, the largest first.\n\
         # Dimensions and measures are guesses. SPARQL sees every triple, whatever is mapped below.\n\n[rdf]\n"
    ));
    section.source(&files.iter().collect_vec(), None, &[], home);
    if !triples.prefixes.is_empty() {
        section.0 += "\n[rdf.prefixes]\n";
        triples.prefixes.iter().for_each(|(prefix, iri)| section.line(&key(prefix), toml(iri.as_str()), ""));
    }
    proposal.spec = section.0;

    let usages = triples.usages();
    let (links, literals): (Vec<_>, Vec<_>) =
        usages.iter().partition(|(_, usage)| usage.triples > usage.subjects || !usage.targets.is_empty());
    let mut writer = Writer { triples: &triples, proposal };
    for class in 0..triples.classes.len() {
        writer.label(
            class,
            literals
                .iter()
                .filter(|((of, _), _)| *of == class)
                .map(|((_, predicate), usage)| (*predicate, usage)),
        );
    }
    let edges = links.iter().flat_map(|&&((from, predicate), ref usage)| match usage.targets.is_empty() {
        true => vec![(usage.triples, from, predicate, None)],
        false => usage.targets.iter().map(|(to, count)| (*count, from, predicate, Some(*to))).collect(),
    });
    let edges =
        edges.sorted_by_key(|edge| (std::cmp::Reverse(edge.0), *edge)).take(MOST_EDGE_TYPES).collect_vec();
    let mut values = HashMap::default();
    for &(count, from, predicate, to) in &edges {
        let to = to.unwrap_or_else(|| *values.entry(predicate).or_insert_with(|| writer.values(predicate)));
        writer.edges(
            predicate,
            [from, to],
            count,
            edges.iter().filter(|edge| edge.2 == predicate).count() > 1,
        );
    }
    Ok(())
}

/// A label is known by its position among the proposal's tables.
struct Writer<'a> {
    triples: &'a Triples,
    proposal: &'a mut Proposal,
}

impl Writer<'_> {
    fn found(&self, name: &str, rows: Option<usize>) -> Found {
        let taken =
            self.proposal.tables.iter().map(|table| table.name.as_str()).chain([TRIPLES]).collect_vec();
        Found { name: names::unused(name, &taken), rows: rows.map(|rows| rows as u64), ..Found::default() }
    }

    fn add(&mut self, found: Found, section: &Section) -> usize {
        self.proposal.spec += &section.0;
        self.proposal.tables.push(found);
        self.proposal.tables.len() - 1
    }

    fn label<'u>(&mut self, class: usize, literals: impl Iterator<Item = (usize, &'u Usage)>) {
        let Some((iri, members)) = self.triples.classes.get_index(class) else { return };
        let (mut found, mut columns) =
            (self.found(&local_name(iri), Some(members.len())), vec!["id".to_owned()]);
        let mut section =
            Section::new("vertices", &found.name, &counted(members.len() as u64, "instance", "instances"));
        section.line("class", self.triples.short(iri), "");
        for (predicate, usage) in literals.take(MOST_COLUMNS) {
            let iri = &self.triples.predicates[predicate];
            let column = names::unused(&local_name(iri), &columns);
            section.line(&format!("properties.{}", key(&column)), self.triples.short(iri), "");
            let groups = (2..=MOST_GROUPS.min(usage.subjects / 2)).contains(&usage.objects.len());
            if groups && 5 * usage.subjects >= members.len() && found.dimensions.len() < MOST_DIMENSIONS {
                self.proposal.first_look.get_or_insert_with(|| format!("{}.{column}", found.name));
                found.dimensions.push(column.clone());
            } else if matches!(self.triples.kinds[&predicate], Terms::Integers | Terms::Numbers) {
                found.measures.push(format!("avg({column})"));
            }
            columns.push(column);
        }
        section.list("dimensions", &found.dimensions);
        section.list("measures", &found.measures);
        self.add(found, &section);
    }

    fn values(&mut self, predicate: usize) -> usize {
        let iri = &self.triples.predicates[predicate];
        let found = self.found(&format!("{}_value", local_name(iri)), None);
        let mut section = Section::new("vertices", &found.name, "one resource may have several of these");
        section.line("values", self.triples.short(iri), "");
        self.add(found, &section)
    }

    fn edges(&mut self, predicate: usize, ends: [usize; 2], count: usize, is_shared: bool) {
        let (iri, [from, to]) =
            (&self.triples.predicates[predicate], ends.map(|end| self.proposal.tables[end].name.clone()));
        let name = if is_shared { format!("{from}_{}_{to}", local_name(iri)) } else { local_name(iri) };
        let found = self.found(&name, Some(count));
        let mut section = Section::new("edges", &found.name, &counted(count as u64, "triple", "triples"));
        section.line("property", self.triples.short(iri), "");
        section.line("from", toml(from.as_str()), "");
        section.line("to", toml(to.as_str()), "");
        if is_shared {
            section.line("type", toml(local_name(iri)), "");
        }
        self.add(Found { ends: Some([from, to]), ..found }, &section);
    }
}
