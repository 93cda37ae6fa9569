//! Reads the text of a time as PostgreSQL does.
//!
//! Drivers append their offset to whatever they bind. `2024-02-01 00:00+09` is still 1 February as a date, and
//! midnight as a timestamp without a zone, where Arrow would move both to UTC. An instant with no offset lies in the
//! session's zone.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, StringArray};
use arrow::compute::kernels::cast_utils::string_to_datetime;
use arrow::datatypes::DataType;
use chrono::Utc;
use datafusion::error::Result;
use datafusion::logical_expr::ScalarUDF;
use graphcube_catalog::functions;
use itertools::izip;

use crate::sql::functions::calendar::{offset_of_clock, zone};
use crate::sql::functions::simple::{Last, Simple};

functions! { ScalarUDF:
    TIME_TEXT = Simple::new(
        "graphcube_time_text",
        "a text is read as a type, in a zone",
        |types| (types.len() == 3).then(|| (vec![DataType::Utf8; 3], DataType::Utf8)),
        time_texts,
    );
}

/// The text from which Arrow reads the value of this `kind` that PostgreSQL reads from `text`. `None` for what is
/// no time, so that Arrow can report it as it was written.
pub fn time_text(text: &str, kind: &DataType, session_zone: &str) -> Option<String> {
    let text = text.trim();
    let text = if text.eq_ignore_ascii_case("epoch") { "1970-01-01 00:00:00Z" } else { text };
    let has_date = text.trim_start_matches(|c: char| c.is_ascii_digit()).starts_with('-');
    let (date, rest) =
        if has_date { text.split_once([' ', 'T', 't']).unwrap_or((text, "")) } else { ("", text) };
    let rest = rest.trim_start();
    let own_zone = rest.trim_start_matches(|c: char| c.is_ascii_digit() || c == ':' || c == '.');
    let time = match &rest[..rest.len() - own_zone.len()] {
        "" => "00:00:00".to_owned(),
        short if short.matches(':').count() == 1 => format!("{short}:00"),
        time => time.to_owned(),
    };
    let zone = match own_zone.trim() {
        "" => zone(session_zone),
        "Z" | "z" => zone("UTC"),
        name => zone(name),
    };
    let zone = zone.ok()?;
    match kind {
        DataType::Time32(_) | DataType::Time64(_) => rest.contains(':').then_some(time),
        _ if !has_date => None,
        DataType::Timestamp(_, None) => Some(format!("{date} {time}")),
        DataType::Timestamp(_, Some(_)) => {
            let clock = string_to_datetime(&Utc, &format!("{date} {time}")).ok()?.naive_utc();
            let instant = clock.checked_sub_offset(offset_of_clock(&zone, clock)?)?;
            Some(instant.format("%Y-%m-%dT%H:%M:%S%.fZ").to_string())
        }
        _ => Some(date.to_owned()),
    }
}

fn time_texts(args: &[ArrayRef]) -> Result<ArrayRef> {
    let ([texts, kinds, zones], mut last) = ([0, 1, 2].map(|at| args[at].as_string::<i32>()), Last::new());
    let rows = izip!(texts, kinds, zones).map(|row| {
        let (Some(text), Some(kind), Some(zone)) = row else { return Ok(None) };
        let kind: &DataType = last.read(kind, |kind| Ok(kind.parse()?))?;
        Ok(Some(time_text(text, kind, zone).unwrap_or_else(|| text.to_owned())))
    });
    Ok(Arc::new(rows.collect::<Result<StringArray>>()?))
}
