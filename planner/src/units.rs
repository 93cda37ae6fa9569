//! Sizes and durations as people write them: `200MB`, `7d`.

use std::time::Duration;

use crate::{Result, refuse};

fn quantity(text: &str) -> Option<(f64, String)> {
    let text = text.trim();
    let end = text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len());
    Some((text[..end].parse().ok()?, text[end..].trim().to_lowercase()))
}

/// Bytes, where a KB is 1024.
pub fn parse_bytes(text: &str) -> Result<u64> {
    let bytes = quantity(text).and_then(|(number, unit)| {
        let prefix = unit.strip_suffix("ib").or_else(|| unit.strip_suffix('b')).unwrap_or(&unit);
        let power = ["", "k", "m", "g", "t", "p"].iter().position(|p| *p == prefix)?;
        Some((number * 1024f64.powi(power as i32)) as u64)
    });
    let Some(bytes) = bytes else { refuse!("`{text}` is not a size; write it like 512KB, 200MB or 1.5GB") };
    Ok(bytes)
}

pub fn parse_duration(text: &str) -> Result<Duration> {
    const UNITS: [(&str, f64); 6] =
        [("ms", 0.001), ("s", 1.0), ("m", 60.0), ("h", 3600.0), ("d", 86_400.0), ("w", 604_800.0)];
    let duration =
        quantity(text).and_then(|(number, unit)| match UNITS.iter().find(|(name, _)| *name == unit) {
            Some((_, seconds)) => Duration::try_from_secs_f64(number * seconds).ok(),
            None => (number == 0.0 && unit.is_empty()).then_some(Duration::ZERO),
        });
    match duration {
        Some(duration) if duration.as_secs() < 1 << 36 => Ok(duration),
        _ => refuse!("`{text}` is not a duration; write it like 30s, 15m, 12h or 7d"),
    }
}

pub fn show_bytes(bytes: u64) -> String {
    let power = (bytes.max(1).ilog2() / 10).min(4);
    match power {
        0 => format!("{bytes} B"),
        _ => format!(
            "{:.1} {}B",
            bytes as f64 / (1u64 << (10 * power)) as f64,
            ["K", "M", "G", "T"][power as usize - 1]
        ),
    }
}

/// A count with thousands separators.
pub fn show_count(count: u64) -> String {
    match count {
        0..1000 => count.to_string(),
        _ => format!("{},{:03}", show_count(count / 1000), count % 1000),
    }
}

/// A count and its noun: `1 edge`, `2,000 edges`.
pub fn counted(count: u64, one: &str, many: &str) -> String {
    format!("{} {}", show_count(count), if count == 1 { one } else { many })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn units_read_and_print() {
        assert_eq!(parse_bytes("1.5 KiB"), Ok(1536));
        assert_eq!(parse_bytes("200MB"), Ok(200 << 20));
        assert!(parse_bytes("-1MB").is_err() && parse_bytes("5 miles").is_err());
        assert_eq!(parse_duration("7d"), Ok(Duration::from_secs(604_800)));
        assert!(parse_duration("7").is_err() && parse_duration("99999999999999999999999d").is_err());
        assert_eq!((show_bytes(1536), show_count(1_002_003)), ("1.5 KB".into(), "1,002,003".into()));
    }
}
