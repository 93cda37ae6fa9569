//! Rewrites numbers as people write them into plain ones.
//!
//! With a decimal comma, `1.234,50 €` becomes `1234.50`. With a decimal point, an accountant's `($1,234.50)` becomes
//! `-1234.50`, and `1'234` becomes `1234`. The caller says which mark to assume, and text that does not fit it is no
//! number.

const SIGNS: &str = "$€£¥₹₩₽₺₪₫₴฿¢";
const CODES: [&str; 16] = [
    "USD", "EUR", "GBP", "CHF", "JPY", "CNY", "INR", "CAD", "AUD", "SEK", "NOK", "DKK", "PLN", "BRL", "R$",
    "US$",
];
/// These group thousands whatever the decimal mark is.
const GAPS: [char; 6] = [' ', '\u{a0}', '\u{202f}', '\u{2009}', '\'', '’'];

fn strip_currency(text: &str) -> (&str, &str) {
    let marks = CODES.into_iter().chain(SIGNS.split_inclusive(|_| true));
    let mut stripped =
        marks.filter_map(|mark| Some((text.strip_prefix(mark).or(text.strip_suffix(mark))?, mark)));
    match text.starts_with(|c: char| c.is_ascii_digit()) && text.ends_with(|c: char| c.is_ascii_digit()) {
        true => (text, ""),
        false => stripped.next().map_or((text, ""), |(rest, mark)| (rest.trim(), mark)),
    }
}

fn strip_minus(text: &str) -> Option<&str> {
    let bracketed = text.strip_prefix('(').and_then(|rest| rest.strip_suffix(')'));
    text.strip_prefix(['-', '−', '–']).or(text.strip_suffix('-')).or(bracketed).map(str::trim)
}

fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// Appends the plain spelling of `text` under this decimal mark, and gives its currency.
///
/// Unless a measure `needs` it as a number, what could as well be a code or a phone number is none.
pub(super) fn respell<'a>(text: &'a str, decimal: char, needs: bool, out: &mut String) -> Option<&'a str> {
    let outer = strip_minus(text);
    let (bare, currency) = strip_currency(outer.unwrap_or(text));
    let inner = strip_minus(bare).filter(|_| outer.is_none());
    let bare = inner.or(bare.strip_prefix('+').filter(|_| needs)).unwrap_or(bare);
    let (bare, exponent) = bare.split_at(bare.find(['e', 'E']).unwrap_or(bare.len()));
    let (whole, fraction) =
        bare.split_once(decimal).map_or((bare, None), |(whole, rest)| (whole, Some(rest)));

    let is_sure = needs || fraction.is_some() || !currency.is_empty();
    let is_bracketed = !text.contains(['-', '−', '–']) && (outer.is_some() || inner.is_some());
    let gap = whole.chars().find(|c| !c.is_ascii_digit());
    let is_whole = match gap {
        None => needs || !whole.starts_with('0') || whole.len() == 1,
        Some(' ') if !is_sure => false,
        Some(gap) if GAPS.contains(&gap) || gap == if decimal == '.' { ',' } else { '.' } => {
            let groups: Vec<_> = whole.split(gap).collect();
            let middle = &groups[1..groups.len() - 1];
            // India groups by two above the thousands.
            let sized = |size| groups[0].len() <= size && middle.iter().all(|group| group.len() == size);
            groups.iter().all(|group| is_digits(group))
                && !whole.starts_with('0')
                && groups[groups.len() - 1].len() == 3
                && (sized(3) || (gap == ',' && sized(2)))
        }
        Some(_) => false,
    };
    let has_exponent = exponent.get(1..).is_none_or(|power| is_digits(power.trim_start_matches(['+', '-'])));
    let has_digits = fraction.map_or(!whole.is_empty(), is_digits);
    if !(is_whole && has_exponent && has_digits) || ((is_bracketed || text.ends_with('-')) && !is_sure) {
        return None;
    }
    out.extend(outer.or(inner).map(|_| '-'));
    out.extend(whole.chars().filter(char::is_ascii_digit));
    out.extend(fraction.into_iter().flat_map(|fraction| [".", fraction]));
    out.push_str(exponent);
    Some(currency)
}

/// Whether a point in a plain number could as well group thousands, as in `1.200`.
pub(in crate::read) fn may_be_grouped(text: &str) -> bool {
    let parts = text.trim().trim_start_matches('-').split_once('.');
    parts.is_some_and(|(high, low)| (1..=3).contains(&high.len()) && high != "0" && low.len() == 3)
}
