//! The settings of one PostgreSQL session, which `SET` changes and `SHOW` tells.
//!
//! The time zone, the search path and the time limit take effect. Those that say how values are written are fixed, and
//! another value is refused. Any other is kept and changes nothing, as is right for `work_mem` and its like.

use std::collections::BTreeMap;
use std::time::Duration;

use chrono_tz::TZ_VARIANTS;
use graphcube_error::{Error, Result};
use graphcube_planner::refuse;

use super::contents::{PG_CATALOG, SCHEMAS};

/// The release whose catalog `pg_catalog` follows.
pub(in crate::server) const SERVER_VERSION: &str = "16.6";
const MOST_SETTINGS: usize = 100;

const DEFAULTS: [(&str, &str); 6] = [
    ("application_name", ""),
    ("default_transaction_read_only", "off"),
    ("extra_float_digits", "1"),
    ("search_path", "public"),
    ("statement_timeout", "0"),
    ("TimeZone", "UTC"),
];

/// Each with its value, and with the beginnings of what it may be set to, which leaves it as it is.
const FIXED: [(&str, &str, &[&str]); 19] = [
    ("bytea_output", "hex", &["hex"]),
    ("client_encoding", "UTF8", &["utf8", "utf-8", "unicode", "sql_ascii"]),
    ("DateStyle", "ISO, MDY", &["iso", "mdy", "dmy", "ymd"]),
    ("default_table_access_method", "heap", &[""]),
    // Each query reads one version, which is the current one when it starts.
    ("default_transaction_isolation", "read committed", &[""]),
    ("in_hot_standby", "off", &[]),
    ("integer_datetimes", "on", &[]),
    ("IntervalStyle", "postgres", &["postgres"]),
    ("is_superuser", "off", &[]),
    ("lc_collate", "C", &[]),
    ("lc_ctype", "C", &[]),
    ("max_identifier_length", "63", &[]),
    ("max_index_keys", "32", &[]),
    ("server_encoding", "UTF8", &[]),
    ("server_version", SERVER_VERSION, &[]),
    ("server_version_num", "160006", &[]),
    ("standard_conforming_strings", "on", &["on", "true", "yes", "1"]),
    ("transaction_isolation", "read committed", &[""]),
    ("transaction_read_only", "on", &[""]),
];

/// Those of which a client is told when it connects, and whenever they change.
const REPORTED: [&str; 12] = [
    "application_name",
    "client_encoding",
    "DateStyle",
    "default_transaction_read_only",
    "in_hot_standby",
    "integer_datetimes",
    "IntervalStyle",
    "is_superuser",
    "server_encoding",
    "server_version",
    "standard_conforming_strings",
    "TimeZone",
];

const UNITS: [(&str, u64); 5] =
    [("d", 86_400_000), ("h", 3_600_000), ("min", 60_000), ("s", 1000), ("ms", 1)];

#[derive(Debug, Clone, Copy, PartialEq)]
pub(in crate::server) enum Scope {
    /// Given when connecting. `RESET` goes back to it.
    Start,
    Session,
    /// `SET LOCAL`.
    Transaction,
}

#[derive(Debug, Clone)]
pub(in crate::server) struct Variables {
    pub user: String,
    pub process: i32,
    /// For each scope, from the widest.
    values: [BTreeMap<String, String>; 3],
}

/// A setting's name as PostgreSQL spells it.
pub(in crate::server) fn spelled(name: &str) -> String {
    let known = REPORTED.into_iter().find(|known| known.eq_ignore_ascii_case(name));
    known.map_or_else(|| name.to_lowercase(), String::from)
}

impl Variables {
    pub fn new(user: String, process: i32) -> Self {
        let defaults = DEFAULTS.into_iter().chain(FIXED.map(|(name, value, _)| (name, value)));
        let mut start: BTreeMap<_, _> =
            defaults.map(|(name, value)| (name.to_owned(), value.to_owned())).collect();
        start.insert("session_authorization".to_owned(), user.clone());
        Self { user, process, values: [start, BTreeMap::new(), BTreeMap::new()] }
    }

    pub fn get(&self, name: &str) -> Result<&str> {
        let name = spelled(name);
        let value = self.values.iter().rev().find_map(|values| values.get(&name)).map(String::as_str);
        value.ok_or_else(|| Error::Mistake(format!("unrecognized configuration parameter \"{name:.80}\"")))
    }

    pub fn all(&self) -> BTreeMap<String, String> {
        self.values.iter().flat_map(BTreeMap::clone).collect()
    }

    pub fn reported(&self) -> Vec<(String, String)> {
        let names = REPORTED.into_iter().chain(["session_authorization"]);
        names.filter_map(|name| Some((name.to_owned(), self.get(name).ok()?.to_owned()))).collect()
    }

    /// With no `value`, it goes back to what it was at the start.
    pub fn set(&mut self, name: &str, value: Option<&str>, scope: Scope) -> Result<()> {
        let name = spelled(name);
        if let Some((_, fixed, same)) = FIXED.iter().find(|(known, ..)| *known == name) {
            let is_same = |value: &str| same.iter().any(|start| value.to_lowercase().starts_with(start));
            // A client that connects is told the value anyway.
            if scope != Scope::Start && !value.is_none_or(is_same) {
                refuse!("changing \"{name}\" is not supported; it stays {fixed}");
            }
            return Ok(());
        }
        let value = match value.map(|value| (value, canonical(&name, value))) {
            None => self.values[Scope::Start as usize].get(&name).cloned(),
            Some((_, Some(value))) => Some(value),
            Some((value, None)) => refuse!("invalid value for parameter \"{name}\": \"{value:.80}\""),
        };
        if self.values[scope as usize].len() >= MOST_SETTINGS
            && !self.values[scope as usize].contains_key(&name)
        {
            return Err(Error::Limit(format!("a connection may hold {MOST_SETTINGS} settings; reset some")));
        }
        self.values[scope as usize..].iter_mut().for_each(|values| drop(values.remove(&name)));
        self.values[scope as usize].extend(value.map(|value| (name, value)));
        Ok(())
    }

    /// Forgets what was set for this scope and any narrower one.
    pub fn reset(&mut self, scope: Scope) {
        self.values[scope as usize..].iter_mut().for_each(BTreeMap::clear);
    }

    /// As Arrow writes it.
    pub fn zone(&self) -> Result<String> {
        arrow_zone(self.get("TimeZone")?).ok_or_else(|| Error::internal("the session has no zone"))
    }

    pub fn timeout(&self) -> Option<Duration> {
        let millis = milliseconds(self.get("statement_timeout").ok()?)?;
        (millis > 0).then(|| Duration::from_millis(millis))
    }

    /// The schemas that exist among those in which a table's name is looked up. `pg_catalog` is `implicit` there.
    pub fn search_path(&self, implicit: bool) -> Result<Vec<&'static str>> {
        let named = self.get("search_path")?.split(',').map(|name| name.trim().trim_matches('"'));
        let mut path: Vec<_> =
            named.filter_map(|name| Some(SCHEMAS.iter().find(|(_, own)| *own == name)?.1)).collect();
        if implicit && !path.contains(&PG_CATALOG) {
            path.insert(0, PG_CATALOG);
        }
        Ok(path)
    }
}

/// `None` for a value that the setting cannot take.
fn canonical(name: &str, value: &str) -> Option<String> {
    match name {
        "statement_timeout" => match milliseconds(value)? {
            0 => Some("0".to_owned()),
            millis => UNITS
                .iter()
                .find(|(_, size)| millis % size == 0)
                .map(|(unit, size)| format!("{}{unit}", millis / size)),
        },
        "TimeZone" => match value.parse::<f64>() {
            Ok(hours) if hours.abs() < 24.0 => {
                let minutes = (hours * 60.0).round() as i32;
                let [east, west] =
                    [minutes, -minutes].map(|minutes| offset(minutes).trim_end_matches(":00").to_owned());
                Some(format!("<{east}>{west}"))
            }
            _ => named_zone(value)
                .map(String::from)
                .or_else(|| arrow_zone(value).map(|_| value.to_uppercase())),
        },
        _ => Some(value.to_owned()),
    }
}

fn milliseconds(text: &str) -> Option<u64> {
    let count = text.trim().trim_end_matches(char::is_alphabetic);
    let size = match &text.trim()[count.len()..] {
        "" => 1,
        written => UNITS.iter().find(|(unit, _)| *unit == written)?.1,
    };
    let millis = (count.trim().parse::<f64>().ok()? * size as f64).round();
    (0.0..=f64::from(i32::MAX)).contains(&millis).then_some(millis as u64)
}

fn named_zone(name: &str) -> Option<&'static str> {
    TZ_VARIANTS.iter().map(|zone| zone.name()).find(|known| known.eq_ignore_ascii_case(name))
}

fn offset(minutes: i32) -> String {
    format!("{}{:02}:{:02}", if minutes < 0 { '-' } else { '+' }, minutes.abs() / 60, minutes.abs() % 60)
}

/// A zone's name, or POSIX's form, whose offsets count to the west: `GMT-09:00` and `<+09>-09` are Tokyo's.
fn arrow_zone(written: &str) -> Option<String> {
    if let Some(name) = named_zone(written) {
        return Some(name.to_owned());
    }
    let west = written
        .split_once('>')
        .map_or_else(|| written.trim_start_matches(char::is_alphabetic), |(_, west)| west);
    let (sign, digits) = west.strip_prefix('-').map_or((-1, west), |digits| (1, digits));
    let (hours, minutes) = digits.split_once(':').unwrap_or((digits, "0"));
    let (hours, minutes) = (hours.parse::<u8>().ok()?, minutes.parse::<u8>().ok()?);
    (hours < 24 && minutes < 60).then(|| offset(sign * (i32::from(hours) * 60 + i32::from(minutes))))
}
