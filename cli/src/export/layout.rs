//! Places the circles of a picture: edges pull, circles push, and none overlap. The same graph always gets the
//! same places.

pub type Point = [f64; 2];

const ROUNDS: usize = 400;
/// Between two circles, for their captions.
const CLEARANCE: f64 = 34.0;

pub fn length([x, y]: Point) -> f64 {
    x.hypot(y).max(1e-6)
}

pub fn from_to(from: Point, to: Point) -> Point {
    [to[0] - from[0], to[1] - from[1]]
}

/// `point`, moved by `distance` in a `direction`.
pub fn step(point: Point, direction: Point, distance: f64) -> Point {
    [0, 1].map(|axis| point[axis] + direction[axis] / length(direction) * distance)
}

/// Centres within `size`, for circles that come largest first. A link is two circles and a weight up to 1.
pub fn place(radii: &[f64], links: &[([usize; 2], f64)], size: Point, margin: f64) -> Vec<Point> {
    let spacing = (size[0] * size[1] / radii.len().max(1) as f64).sqrt() * 0.6;
    // A sunflower's spiral starts them evenly apart.
    let seed = |rank: usize| {
        step([0.0; 2], [(rank as f64 * 2.4).cos(), (rank as f64 * 2.4).sin()], spacing * (rank as f64).sqrt())
    };
    let mut points: Vec<_> = (0..radii.len()).map(seed).collect();
    let mut pulls = vec![1.0; radii.len()];
    links.iter().for_each(|(ends, weight)| ends.iter().for_each(|end| pulls[*end] += weight));
    let pairs = || (0..radii.len()).flat_map(|a| (0..a).map(move |b| (a, b)));
    for round in 0..ROUNDS {
        let mut forces: Vec<Point> =
            points.iter().map(|[x, y]| [-0.5 * x, -0.5 * y * size[0] / size[1]]).collect();
        let mut push = |a: usize, b: usize, strength: &dyn Fn(f64) -> f64| {
            let apart = from_to(points[a], points[b]);
            let strength = strength(length(apart));
            (forces[a], forces[b]) = (step(forces[a], apart, -strength), step(forces[b], apart, strength));
        };
        pairs().for_each(|(a, b)| push(a, b, &|distance| spacing * spacing / distance));
        for ([a, b], weight) in links.iter().filter(|([a, b], _)| a != b) {
            // Shared among a circle's links, so that hubs do not collapse into one another.
            push(*a, *b, &|distance| {
                -4.0 * weight / pulls[*a].min(pulls[*b]) * distance * distance / spacing
            });
        }
        let heat = spacing * 0.3 * (1.0 - round as f64 / ROUNDS as f64);
        points
            .iter_mut()
            .zip(forces)
            .for_each(|(point, force)| *point = step(*point, force, (0.1 * length(force)).min(heat)));
    }
    for axis in [0, 1] {
        let (low, high) = points
            .iter()
            .fold((0.0, 0.0), |(low, high): (f64, f64), p| (low.min(p[axis]), high.max(p[axis])));
        let scale = ((size[axis] - 2.0 * margin) / (high - low).max(1.0)).min(1.5);
        points
            .iter_mut()
            .for_each(|point| point[axis] = size[axis] / 2.0 + (point[axis] - (low + high) / 2.0) * scale);
    }
    for (a, b) in (0..60).flat_map(|_| pairs()) {
        let apart = from_to(points[a], points[b]);
        let overlap = (radii[a] + radii[b] + CLEARANCE - length(apart)).max(0.0) / 2.0;
        for (circle, way) in [(a, -overlap), (b, overlap)] {
            let moved = step(points[circle], apart, way);
            points[circle] = [0, 1].map(|axis| moved[axis].clamp(margin, size[axis] - margin));
        }
    }
    points
}
