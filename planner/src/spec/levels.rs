//! `levels`: built-in hierarchies, written out as `derive`, `dimensions` and `hierarchies`.
//!
//! `levels = { at = ["month", "year"], age = [5, 20] }` gives the dimensions `at_month`, `at_year`, `age_5` and
//! `age_20`, and two hierarchies.

use itertools::Itertools;
use toml::Value;

use super::TableSpec;
use super::section::Section;
use crate::names::{quoted, same};
use crate::{Result, names, refuse};

/// The levels of a date or time. The last two go round, and so are part of no hierarchy.
pub const TIME_LEVELS: [&str; 8] =
    ["hour", "day", "week", "month", "quarter", "year", "weekday", "hour_of_day"];
/// A week lies in no one month or year.
const TIME_HIERARCHIES: [&[&str]; 2] = [&["hour", "day", "month", "quarter", "year"], &["day", "week"]];

pub(super) fn expand(section: &Section, table: &mut TableSpec) -> Result<()> {
    let (levels, columns) = section.named("levels")?;
    let zone = section.text("timezone")?;
    if zone.is_some() && columns.is_empty() {
        refuse!("`{}` is for `levels` of a time, and there are none; remove it", section.path("timezone"));
    }
    let zone = zone.map(|zone| format!(", {}", names::literal(&zone))).unwrap_or_default();
    for column in columns {
        let expected = "a list of levels like [\"month\", \"year\"], or of widths above 0 like [5, 20]";
        let values = levels.get(&column, expected, |value| {
            let values = value.as_array().cloned().unwrap_or_else(|| vec![value.clone()]);
            let fit = values.iter().all(Value::is_str) || values.iter().all(|value| width(value).is_some());
            Some(values).filter(|values| fit && !values.is_empty())
        })?;
        let values = values.unwrap_or_default();
        let mut add = |level: &str, sql: String| {
            let name = format!("{column}_{}", level.replace('.', "_"));
            if table.derive.keys().any(|other| same(other, &name)) {
                refuse!("`{}` makes `{name}`, which is defined already; remove one", levels.path(&column));
            }
            table.derive.insert(name.clone(), sql);
            let declared = names::find(&name, &table.dimensions).map(|known| table.dimensions[known].clone());
            table.dimensions.extend(declared.is_none().then(|| name.clone()));
            Result::Ok(declared.unwrap_or(name))
        };
        let mut hierarchies = Vec::new();
        if values[0].is_str() {
            let mut found = Vec::new();
            for level in values.iter().filter_map(Value::as_str) {
                let level =
                    names::resolve("level", level, &TIME_LEVELS).map_err(|e| e.at(levels.path(&column)))?;
                let level = TIME_LEVELS[level];
                found.push((level, add(level, format!("time_level({}, '{level}'{zone})", quoted(&column)))?));
            }
            let name =
                |level: &&str| found.iter().find(|(other, _)| other == level).map(|(_, name)| name.clone());
            hierarchies.extend(TIME_HIERARCHIES.map(|levels| levels.iter().filter_map(name).collect_vec()));
        } else {
            let mut finer: Option<f64> = None;
            for width in values.iter().filter_map(width).sorted_by(f64::total_cmp) {
                let name = add(&width.to_string(), format!("bin({}, {width})", quoted(&column)))?;
                // Bins roll up only into those that are a whole number of them wide.
                let nests = finer
                    .replace(width)
                    .is_some_and(|finer| ((width / finer).round() * finer / width - 1.0).abs() < 1e-12);
                match hierarchies.last_mut().filter(|_| nests) {
                    Some(levels) => Vec::push(levels, name),
                    None => hierarchies.push(vec![name]),
                }
            }
        }
        table.hierarchies.extend(hierarchies.into_iter().filter(|levels| levels.len() > 1));
    }
    Ok(())
}

fn width(value: &Value) -> Option<f64> {
    value
        .as_float()
        .or(value.as_integer().map(|whole| whole as f64))
        .filter(|width| (1e-12..1e15).contains(width))
}
