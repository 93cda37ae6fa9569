//! Splits a file into its queries: a `;` outside quotes, comments and braces ends one.

use graphcube_languages::{Language, language, sparql};

/// Each query of `text` with the line that it starts on, and whether the last one was ended.
pub fn split(text: &str) -> (Vec<(usize, &str)>, bool) {
    let text = text.trim_start_matches('\u{feff}');
    let (mut queries, mut start, mut depth) = (Vec::new(), None, 0usize);
    let (mut at, mut line, mut is_cypher) = (0, 1, false);
    while let Some(next) = text[at..].chars().next() {
        let rest = &text[at..];
        let through = |opening: usize, closing: &str| {
            rest[opening..].find(closing).map_or(rest.len(), |end| opening + end + closing.len())
        };
        let in_cypher = is_cypher && start.is_some();
        let (length, is_code) = match next {
            _ if start.is_none() && !next.is_whitespace() && language(rest) == Language::Sparql => {
                (sparql::length(rest), true)
            }
            '#' if start.is_none() => (through(1, "\n"), false),
            // In Cypher, `--` is an edge, and a backslash escapes a quote.
            '-' if rest.starts_with("--") && !in_cypher => (through(2, "\n"), false),
            '/' if rest.starts_with("//") && (is_cypher || start.is_none()) => (through(2, "\n"), false),
            '\'' | '"' if in_cypher || (next == '\'' && is_escaped(&text[..at])) => {
                let mut escaped = true;
                let closes = |c| {
                    let closes = !escaped && c == next;
                    escaped = !escaped && c == '\\';
                    closes
                };
                (rest.find(closes).map_or(rest.len(), |end| end + 1), true)
            }
            '/' if rest.starts_with("/*") && rest.contains("*/") => (through(2, "*/"), false),
            '\'' | '"' | '`' => (through(1, &rest[..1]), true),
            '$' if !in_cypher && !text[..at].ends_with(is_letter) => {
                (dollar_quote(rest).map_or(1, |quote| through(quote.len(), quote)), true)
            }
            ';' if depth == 0 => {
                queries.extend(start.take().map(|(line, start)| (line, text[start..at].trim_end())));
                (1, false)
            }
            _ => (next.len_utf8(), !next.is_whitespace()),
        };
        depth = if next == '{' { depth + 1 } else { depth.saturating_sub(usize::from(next == '}')) };
        if is_code && start.is_none() {
            (start, is_cypher) = (Some((line, at)), language(rest) == Language::Cypher);
        }
        line += rest[..length].matches('\n').count();
        at += length;
    }
    queries.extend(start.map(|(line, start)| (line, text[start..].trim_end())));
    (queries, start.is_none())
}

fn is_letter(character: char) -> bool {
    character.is_alphanumeric() || character == '_' || character == '$'
}

/// Whether a text that starts after this is one like `E'it\'s'`.
fn is_escaped(before: &str) -> bool {
    before.strip_suffix(['e', 'E']).is_some_and(|before| !before.ends_with(is_letter))
}

/// The `$$` or `$tag$` with which `text` starts.
fn dollar_quote(text: &str) -> Option<&str> {
    let after = text[1..].trim_start_matches(|c| is_letter(c) && c != '$').strip_prefix('$')?;
    Some(&text[..text.len() - after.len()])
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
        let cypher = "MATCH (a) -- (b) // it's;\nRETURN 'a\\';\\\\'";
        assert_eq!(split(&format!("// first;\n{cypher}; 1")), (vec![(2, cypher), (3, "1")], false));
        let sparql = "SELECT (GROUP_CONCAT(?o; SEPARATOR='\\';') AS ?all) # it's;\n{ ?s <a:b#c;> ?o }";
        assert_eq!(split(&format!("{sparql}; 1 # end")).0[0], (1, sparql));
        let quoted = "SELECT $$a';{$$, $x$ $$; $x$, E'b\\';', $1, a$$";
        assert_eq!(split(&format!("{quoted}; 1")).0, [(1, quoted), (1, "1")]);
        assert_eq!(split("SELECT 1; -- done"), (vec![(1, "SELECT 1")], true));
    }
}
