//! Rewrites dates and times as people write them into ISO 8601.
//!
//! `Wed, 31 Jan 2024` and `2024/1/31` both become `2024-01-31`, and `1/31/24 2:05 PM` becomes `2024-01-31T14:05:00`.
//! `01/02/2024` could be either of two days, so the caller says whether the day or the month comes first.

use std::fmt::Write;

use chrono::{Month, NaiveDate, NaiveTime, Weekday};
use graphcube_planner::spec::DateOrder;

/// What the reading of a date rests on.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Traits {
    /// As in `31.01.2024`, where the day nearly always comes first.
    pub dotted: bool,
    pub short_year: bool,
}

/// Appends the ISO spelling of `text`. `order` matters only where its numbers do not tell.
pub(super) fn respell(text: &str, order: DateOrder, out: &mut String) -> Option<Traits> {
    // The clock starts at the hour before the first colon.
    let clock =
        text.find(':').map(|colon| text[..colon].trim_end_matches(|c: char| c.is_ascii_digit()).len());
    let (date, clock) = text.split_at(clock.unwrap_or(text.len()));
    let date =
        if clock.is_empty() { date } else { date.strip_suffix([' ', 'T'])?.trim_end_matches([' ', ',']) };
    let (date, traits) = calendar(date, order)?;
    write!(out, "{date}").ok()?;
    if !clock.is_empty() {
        let (time, zone) = time_of_day(clock)?;
        write!(out, "T{time}{zone}").ok()?;
    }
    Some(traits)
}

fn number(word: &str, digits: &[usize]) -> Option<u32> {
    word.parse()
        .ok()
        .filter(|_| digits.contains(&word.len()) && word.bytes().all(|byte| byte.is_ascii_digit()))
}

fn month_name(word: &str) -> Option<u32> {
    let word = if word.eq_ignore_ascii_case("sept") { "sep" } else { word };
    word.parse::<Month>().ok().map(|month| month.number_from_month())
}

fn calendar(text: &str, order: DateOrder) -> Option<(NaiveDate, Traits)> {
    let mut words = text.split([' ', ',', '/', '.', '-']).filter(|word| !word.is_empty()).peekable();
    words.next_if(|word| word.parse::<Weekday>().is_ok());
    let ([a, b, c], None) = ([words.next()?, words.next()?, words.next()?], words.next()) else {
        return None;
    };
    let mut dotted = false;
    let (year, month, day) = match (month_name(a), month_name(b)) {
        (Some(month), _) => (c, month, b),
        (_, Some(month)) if a.len() == 4 && number(a, &[4]).is_some() => (a, month, c),
        (_, Some(month)) => (c, month, a),
        _ => {
            let gap = text.chars().find(|c| !c.is_ascii_digit()).filter(|gap| "/.-".contains(*gap))?;
            dotted = gap == '.';
            // `1.2.10` is more likely a version.
            let is_version = dotted && a.len() < 4 && c.len() < 4 && (a.len() < 2 || b.len() < 2);
            if text.matches(gap).count() != 2 || !text.ends_with(c) || is_version {
                return None;
            }
            let (year, month, day) = match order {
                _ if a.len() == 4 => (a, b, c),
                DateOrder::Ymd => (a, b, c),
                DateOrder::Dmy => (c, b, a),
                DateOrder::Mdy => (c, a, b),
            };
            (year, number(month, &[1, 2])?, day)
        }
    };
    let day = ["st", "nd", "rd", "th"].iter().find_map(|ending| day.strip_suffix(ending)).unwrap_or(day);
    let full_year = match number(year, &[2, 4])? {
        full if year.len() == 4 => Some(full).filter(|full| (1000..=2999).contains(full) || *full == 9999)?,
        short => short + if short < 69 { 2000 } else { 1900 },
    };
    let date = NaiveDate::from_ymd_opt(full_year as i32, month, number(day, &[1, 2])?)?;
    Some((date, Traits { dotted, short_year: year.len() == 2 }))
}

/// The time, and its offset as ISO spells it.
fn time_of_day(text: &str) -> Option<(NaiveTime, &str)> {
    let (digits, rest) =
        text.split_at(text.find(|c: char| !c.is_ascii_digit() && !":.,".contains(c)).unwrap_or(text.len()));
    let mut parts = digits.splitn(3, ':');
    let (mut hour, minute) = (number(parts.next()?, &[1, 2])?, number(parts.next()?, &[2])?);
    let seconds = parts.next().unwrap_or("00");
    let (second, fraction) = seconds.split_once(['.', ',']).unwrap_or((seconds, "0"));
    let nanos = number(fraction, &[1, 2, 3, 4, 5, 6, 7, 8, 9])? * 10u32.pow(9 - fraction.len() as u32);
    let mut zone = rest.trim();
    if let Some(half) =
        ["AM", "PM"].iter().position(|half| zone.get(..2).is_some_and(|z| z.eq_ignore_ascii_case(half)))
    {
        hour = Some(hour).filter(|hour| (1..=12).contains(hour))? % 12 + 12 * half as u32;
        zone = zone[2..].trim();
    }
    let zone = match zone {
        "" => "",
        "Z" | "UTC" | "GMT" => "Z",
        offset => Some(offset).filter(|offset| offset.parse::<chrono::FixedOffset>().is_ok())?,
    };
    Some((NaiveTime::from_hms_nano_opt(hour, minute, number(second, &[2])?, nanos)?, zone))
}
