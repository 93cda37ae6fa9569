//! Splits a file into its queries: a `;` outside quotes, comments and braces ends one.

/// Each query of `text` with the line that it starts on, and whether the last one was ended.
pub fn split(text: &str) -> (Vec<(usize, &str)>, bool) {
    let text = text.trim_start_matches('\u{feff}');
    let (mut queries, mut start, mut depth) = (Vec::new(), None, 0usize);
    let (mut at, mut line) = (0, 1);
    while let Some(next) = text[at..].chars().next() {
        let rest = &text[at..];
        let through = |opening: usize, closing: &str| {
            rest[opening..].find(closing).map_or(rest.len(), |end| opening + end + closing.len())
        };
        let (length, is_code) = match next {
            // In a pattern, `--` is an edge.
            '-' if rest.starts_with("--")
                && !(text[..at].ends_with([')', '<']) && rest[2..].starts_with(['(', '>'])) =>
            {
                (through(2, "\n"), false)
            }
            '/' if rest.starts_with("/*") && rest.contains("*/") => (through(2, "*/"), false),
            '\'' | '"' | '`' => (through(1, &rest[..1]), true),
            ';' if depth == 0 => {
                queries.extend(start.take().map(|(line, start)| (line, text[start..at].trim_end())));
                (1, false)
            }
            _ => (next.len_utf8(), !next.is_whitespace()),
        };
        depth = if next == '{' { depth + 1 } else { depth.saturating_sub(usize::from(next == '}')) };
        if is_code {
            start.get_or_insert((line, at));
        }
        line += rest[..length].matches('\n').count();
        at += length;
    }
    queries.extend(start.map(|(line, start)| (line, text[start..].trim_end())));
    (queries, start.is_none())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_bare_semicolon_ends_a_query() {
        let text = "-- it's first; yes\nSELECT 'a;''b', \"c;\" /* ; */;;\n\nASK { a; b }; MATCH (a)--(b); 'é";
        let expected =
            [(2, "SELECT 'a;''b', \"c;\" /* ; */"), (4, "ASK { a; b }"), (4, "MATCH (a)--(b)"), (4, "'é")];
        assert_eq!(split(text), (expected.to_vec(), false));
        assert_eq!(split("SELECT 1; -- done"), (vec![(1, "SELECT 1")], true));
    }
}
