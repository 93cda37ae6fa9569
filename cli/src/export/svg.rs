//! A picture of an aggregate graph. Areas and widths follow `count`, and a large graph shows its busiest part.

use std::cmp::Reverse;

use graphcube_error::Result;
use graphcube_planner::units::show_count;
use graphcube_query::graph::Graph;
use itertools::Itertools;

use super::layout::{Point, from_to, length, place, step};
use super::markup::{Items, xml};
use crate::args::Format;

const SIZE: Point = [1200.0, 800.0];
const HEADER: f64 = 64.0;
const MOST_NODES: usize = 60;
const MOST_EDGES: usize = 240;
/// Edges show their counts while there are no more than this.
const MOST_NUMBERED: usize = 24;
const CAPTION_LETTERS: usize = 26;
/// Okabe and Ito's, which stay apart under colour blindness.
const COLOURS: [&str; 8] =
    ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#b8a800", "#555555"];
const STYLE: &str = "text{font:13px sans-serif;fill:#1c2430;paint-order:stroke;stroke:#fff;stroke-width:3px;stroke-linejoin:round}\
    .mid{text-anchor:middle}.small{font-size:11px;fill:#566070}.title{font-size:17px;font-weight:600}";

struct Line {
    /// Among all edges.
    row: usize,
    /// Among the circles.
    ends: [usize; 2],
    count: i64,
    directed: bool,
    colour: &'static str,
}

fn at([x, y]: Point) -> String {
    format!("{x:.1},{:.1}", y + HEADER)
}

fn text([x, y]: Point, class: &str, text: &str) -> String {
    format!("<text x=\"{x:.1}\" y=\"{:.1}\" class=\"{class}\">{}</text>\n", y + HEADER, xml(text))
}

fn shortened(caption: &str) -> String {
    match caption.char_indices().nth(CAPTION_LETTERS) {
        Some((end, _)) => format!("{}…", &caption[..end]),
        None => caption.to_owned(),
    }
}

/// The shapes of an edge, and a point at its middle. `earlier` edges join the same circles the same way round.
fn curve(line: &Line, centres: &[Point], radii: &[f64], width: f64, earlier: usize) -> (String, Point) {
    let ([from, to], [from_radius, to_radius]) =
        (line.ends.map(|end| centres[end]), line.ends.map(|end| radii[end]));
    let head = if line.directed { 6.0 + 1.3 * width } else { 0.0 };
    let controls = if line.ends[0] == line.ends[1] {
        let reach = 1.6 * from_radius + 34.0 + 22.0 * earlier as f64;
        [step(from, [-0.6, -1.0], reach), step(from, [0.6, -1.0], reach)]
    } else {
        let way = from_to(from, to);
        let bend = length(way) * (if line.directed { 0.09 } else { 0.03 } + 0.12 * earlier.min(8) as f64);
        [0.33, 0.67].map(|share| step(step(from, way, share * length(way)), [way[1], -way[0]], bend))
    };
    let (start, inward) = (step(from, from_to(from, controls[0]), from_radius), from_to(controls[1], to));
    let (tip, end) = (step(to, inward, -to_radius), step(to, inward, -to_radius - head));
    let path = [start, controls[0], controls[1], end];
    let mut shapes = format!(
        "<path d=\"M{} C{}\" fill=\"none\" stroke-width=\"{width:.1}\"/>",
        at(start),
        path[1..].iter().copied().map(at).join(" ")
    );
    if line.directed {
        let [left, right] = [-0.5, 0.5].map(|side| at(step(end, [inward[1], -inward[0]], side * head)));
        shapes += &format!("<path d=\"M{} L{left} {right}Z\" stroke=\"none\"/>", at(tip));
    }
    (
        shapes,
        [0, 1].map(|axis| {
            path.iter().zip([1.0, 3.0, 3.0, 1.0]).map(|(point, share)| point[axis] * share / 8.0).sum()
        }),
    )
}

pub fn picture(graph: &Graph) -> Result<String> {
    let [nodes, edges] = Items::of(graph, Format::Table)?;
    let groups = graph
        .nodes
        .iter()
        .enumerate()
        .flat_map(|(kind, nodes)| nodes.counts().map(move |count| (kind, count)));
    let busiest = graph.busiest_groups(MOST_NODES);
    let heaviest = graph.heaviest_edges(&busiest, MOST_EDGES)?;
    let circles = groups
        .enumerate()
        .filter(|(id, _)| busiest.contains(id))
        .sorted_by_key(|(id, (_, count))| (Reverse(count.abs()), *id))
        .collect_vec();
    let circle_of = |id: u32| circles.iter().position(|(other, _)| *other == id as usize);
    let types = graph.edges.iter().map(|edges| &edges.name).unique().collect_vec();
    let colour_of = |name| match types.iter().position(|other| *other == name).filter(|_| types.len() > 1) {
        Some(kind) => COLOURS[(graph.nodes.len() + kind) % COLOURS.len()],
        None => "#6b7686",
    };
    let all = graph
        .edges
        .iter()
        .flat_map(|edges| edges.ends.iter().zip(edges.counts()).map(move |found| (edges, found)));
    let lines = all.enumerate().filter(|(row, _)| heaviest.contains(row)).filter_map(
        |(row, (edges, (ends, count)))| {
            let ends = [circle_of(ends[0])?, circle_of(ends[1])?];
            Some(Line { row, ends, count, directed: edges.directed, colour: colour_of(&edges.name) })
        },
    );
    let lines = lines.sorted_by_key(|line| (Reverse(line.count.abs()), line.row)).collect_vec();

    let share =
        |count: i64, most: Option<i64>| (count.abs() as f64 / most.unwrap_or(1).abs().max(1) as f64).sqrt();
    let largest = (130.0 / (circles.len() as f64).sqrt().sqrt() - 12.0).min(56.0);
    let radii = circles
        .iter()
        .map(|(_, (_, count))| (largest * share(*count, Some(circles[0].1.1))).max(5.0))
        .collect_vec();
    let weights = lines.iter().map(|line| (line.ends, share(line.count, Some(lines[0].count)))).collect_vec();
    let centres = place(&radii, &weights, SIZE, 1.5 * largest + 44.0);

    let ([width, height], mut captions) = ([SIZE[0], SIZE[1] + HEADER], String::new());
    let mut out = format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" viewBox=\"0 0 {width} {height}\" width=\"{width}\" height=\"{height}\" role=\"img\">\n\
        <style>{STYLE}</style>\n<rect width=\"100%\" height=\"100%\" fill=\"#fff\"/>\n"
    );
    for (position, (line, (_, weight))) in lines.iter().zip(&weights).enumerate().rev() {
        let earlier = lines[..position].iter().filter(|other| other.ends == line.ends).count();
        let (shapes, middle) = curve(line, &centres, &radii, 0.8 + 8.0 * weight, earlier);
        let [from, to] = line.ends.map(|circle| nodes.rows[circles[circle].0][1].shown());
        let (colour, arrow) = (line.colour, if line.directed { "→" } else { "–" });
        let details = xml(&format!("{from} {arrow} {to}\n{}", edges.details(&edges.rows[line.row])));
        let opacity = if lines.len() > MOST_NUMBERED { 0.22 + 0.5 * weight } else { 0.65 };
        out += &format!(
            "<g class=\"edge\" stroke=\"{colour}\" fill=\"{colour}\" opacity=\"{opacity:.2}\"><title>{details}</title>{shapes}</g>\n"
        );
        if lines.len() <= MOST_NUMBERED {
            let values =
                edges.rows[line.row][2].shown().split_once(", ").map(|(_, values)| shortened(values) + ": ");
            captions += &text(middle, "mid small", &(values.unwrap_or_default() + &signed(line.count)));
        }
    }
    for ((id, (kind, count)), ([x, y], radius)) in circles.iter().zip(centres.iter().zip(&radii)) {
        let (colour, details) = (COLOURS[kind % COLOURS.len()], xml(&nodes.details(&nodes.rows[*id])));
        let y_on_page = y + HEADER;
        out += &format!(
            "<circle class=\"node\" cx=\"{x:.1}\" cy=\"{y_on_page:.1}\" r=\"{radius:.1}\" fill=\"{colour}\" stroke=\"#fff\"><title>{details}</title></circle>\n"
        );
        captions += &text([*x, y + radius + 14.0], "mid", &shortened(nodes.rows[*id][1].shown()));
        captions += &text([*x, y + radius + 26.0], "mid small", &signed(*count));
    }

    let dimensions = graph
        .nodes
        .iter()
        .map(|nodes| &nodes.dimensions)
        .chain(graph.edges.iter().map(|edges| &edges.dimensions));
    let dimensions = dimensions.flat_map(|columns| &columns.names).unique().join(", ");
    let title =
        if dimensions.is_empty() { "Labels and edge types".to_owned() } else { format!("By {dimensions}") };
    let shown = |shown: usize, all: usize, what: &str| match show_count(all as u64) {
        all_shown if shown == all => format!("{all_shown} {what}"),
        all => format!("the busiest {shown} of {all} {what}"),
    };
    let (groups, links) =
        (shown(circles.len(), nodes.rows.len(), "groups"), shown(lines.len(), edges.rows.len(), "edges"));
    out += &(captions + &text([20.0, 28.0 - HEADER], "title", &title));
    out += &text(
        [20.0, 47.0 - HEADER],
        "small",
        &format!("Shows {groups} and {links}. Areas and widths follow count."),
    );
    let labels = graph.nodes.iter().zip(COLOURS.iter().cycle()).map(|(nodes, colour)| {
        (nodes.side.map_or(nodes.label.clone(), |side| format!("{}, as {side}", nodes.label)), *colour, 12)
    });
    for (row, (name, colour, thickness)) in
        labels.chain(types.iter().map(|name| ((*name).clone(), colour_of(name), 4))).take(40).enumerate()
    {
        let y = 20 + 17 * row;
        out += &format!(
            "<rect x=\"{}\" y=\"{}\" width=\"12\" height=\"{thickness}\" rx=\"6\" fill=\"{colour}\"/>",
            width - 150.0,
            y - thickness / 2
        );
        out += &text([width - 132.0, y as f64 + 4.0 - HEADER], "small", &shortened(&name));
    }
    Ok(out + "</svg>\n")
}

/// In a difference, a count can be below zero.
fn signed(count: i64) -> String {
    format!("{}{}", if count < 0 { "−" } else { "" }, show_count(count.unsigned_abs()))
}
