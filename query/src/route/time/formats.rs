//! The period that a pattern of `to_char` shows: the month for `'Mon YYYY'` or `'%Y-%m'`, and the day for `'IW DD'`.
//!
//! A pattern with any letter that is not listed here, such as the minutes' `MI`, has none.

use graphcube_catalog::functions::periods::Period::{
    self, Day, HourOfDay, Month, Quarter, Week, Weekday, Year,
};

/// PostgreSQL's fields, each before any other that begins it. Some only change how another is shown.
const FIELDS: &[(&[&str], Option<Period>)] = &[
    (&["FM", "TM", "TH"], None),
    (&["HH24", "HH12", "HH", "AM", "PM"], Some(HourOfDay)),
    (&["MONTH", "MON", "MM"], Some(Month)),
    (&["IDDD", "DDD", "DD", "WW", "W", "J"], Some(Day)),
    (&["DAY", "DY", "ID", "D"], Some(Weekday)),
    (&["IYYY", "IYY", "IY", "IW", "I"], Some(Week)),
    (&["YYYY", "YYY", "YY", "Y", "CC"], Some(Year)),
    (&["Q"], Some(Quarter)),
];
/// These may be written with a capital. Other fields are all in one case.
const NAMES: [&str; 4] = ["Month", "Mon", "Day", "Dy"];

/// The letters after a `%`.
const CODES: [(&str, Period); 6] =
    [("YyC", Year), ("mbBh", Month), ("dejFD", Day), ("aAuw", Weekday), ("GgV", Week), ("HIklpP", HourOfDay)];

pub(super) fn period(format: &str) -> Option<Period> {
    let shown = if format.contains('%') { of_codes(format) } else { of_fields(format) };
    shown?.into_iter().reduce(Period::and)
}

fn of_codes(format: &str) -> Option<Vec<Period>> {
    let of_code = |rest: &str| {
        let code = rest.trim_start_matches(['-', '_', '0']).chars().next()?;
        Some(CODES.iter().find(|(codes, _)| codes.contains(code))?.1)
    };
    format.split('%').skip(1).map(of_code).collect()
}

fn of_fields(format: &str) -> Option<Vec<Period>> {
    let mut shown = Vec::new();
    // Every other piece is in quotes.
    for mut rest in format.split('"').step_by(2).filter(|_| !format.contains('\\')) {
        while let Some(start) = rest.find(char::is_alphabetic) {
            let is_here = |field: &&&str| {
                rest[start..].get(..field.len()).is_some_and(|written| {
                    written.eq_ignore_ascii_case(field)
                        && (written == **field
                            || !written.contains(char::is_uppercase)
                            || NAMES.contains(&written))
                })
            };
            let (field, period) =
                FIELDS.iter().find_map(|(fields, period)| Some((fields.iter().find(is_here)?, period)))?;
            shown.extend(*period);
            rest = &rest[start + field.len()..];
        }
    }
    Some(shown)
}
