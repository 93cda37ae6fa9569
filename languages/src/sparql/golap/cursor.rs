//! Walks over tokens, and rewrites those that GOLAP spells otherwise than SPARQL.

use graphcube_error::{Error, Result};
use graphcube_planner::{names, refuse};

use crate::sparql::tokens::{Token, render};

const MAX_TOKENS: usize = 20_000;

pub(super) struct Cursor<'t, 'a>(&'t [Token<'a>]);

impl<'t, 'a> Cursor<'t, 'a> {
    pub fn new(tokens: &'t [Token<'a>]) -> Self {
        Self(tokens)
    }

    pub fn rest(&self) -> &'t [Token<'a>] {
        self.0
    }

    pub fn next(&mut self) -> Option<&'t Token<'a>> {
        self.0.split_off_first()
    }

    pub fn take(&mut self, word: &str) -> bool {
        self.0.first().is_some_and(|token| token.is(word)) && self.next().is_some()
    }

    pub fn expected<T>(&self, what: &str) -> Result<T> {
        match render(&self.0[..self.0.len().min(12)]).trim() {
            "" => refuse!("syntax error in GOLAP: expected {what} at the end of a clause"),
            found => refuse!("syntax error in GOLAP: expected {what} at `{found:.120}`"),
        }
    }

    pub fn expect(&mut self, word: &str) -> Result<()> {
        if self.take(word) { Ok(()) } else { self.expected(&format!("`{word}`")) }
    }

    pub fn variable(&mut self) -> Result<String> {
        let Some(name) = self.0.first().and_then(Token::variable) else { return self.expected("a variable") };
        self.next();
        Ok(name.to_owned())
    }

    pub fn quoted(&mut self) -> Result<String> {
        let Some(text) = self.0.first().and_then(Token::quoted) else {
            return self.expected("text in quotes");
        };
        self.next();
        Ok(text.to_owned())
    }

    /// Up to the first token outside all brackets that passes `ends`.
    pub fn until(&mut self, ends: impl Fn(&Token) -> bool) -> &'t [Token<'a>] {
        let mut depth = 0;
        let within = |token: &&Token| {
            let is_end = depth == 0 && ends(token);
            depth += token.nesting();
            !is_end
        };
        let taken;
        (taken, self.0) = self.0.split_at(self.0.iter().take_while(within).count());
        taken
    }

    /// What stands between `opening` and its closing bracket.
    pub fn group(&mut self, opening: &str) -> Result<&'t [Token<'a>]> {
        self.expect(opening)?;
        let inside = self.until(|token| token.nesting() < 0);
        self.expect(match opening {
            "{" => "}",
            "[" => "]",
            _ => ")",
        })?;
        Ok(inside)
    }
}

/// `@name` becomes `:name`, `@type author` becomes `a :author`, and `AND` and `OR` their signs. `@isA` says nothing
/// that the schema does not.
pub(super) fn plain<'a>(tokens: &[Token<'a>]) -> Vec<Token<'a>> {
    let (mut plain, mut cursor) = (Vec::<Token>::new(), Cursor::new(tokens));
    while let Some(token) = cursor.next() {
        let text = match token.text.strip_prefix('@') {
            _ if token.is("@isA") => {
                _ = (plain.pop(), cursor.next(), cursor.take("."));
                continue;
            }
            _ if token.is("@type") => {
                match cursor.rest().first().filter(|class| class.is_bare() || class.quoted().is_some()) {
                    Some(class) => {
                        format!("a :{}", cursor.next().and_then(Token::quoted).unwrap_or(&class.text))
                    }
                    None => "a".to_owned(),
                }
            }
            Some(name) if plain.last().is_none_or(|text| text.quoted().is_none()) => format!(":{name}"),
            _ if token.is("and") => "&&".to_owned(),
            _ if token.is("or") => "||".to_owned(),
            _ => token.text.to_string(),
        };
        plain.push(Token { gap: token.gap, text: text.into() });
    }
    plain
}

/// Without the commas between selected variables.
pub(super) fn without_commas<'a>(head: &[Token<'a>]) -> Vec<Token<'a>> {
    let mut depth = 0;
    let spaced = |token: &Token<'a>| {
        depth += token.nesting();
        if depth == 0 && token.is(",") { Token { gap: token.gap, text: " ".into() } } else { token.clone() }
    };
    head.iter().map(spaced).collect()
}

/// Puts the body of each function where `function.NAME` calls it. A function may call those before it.
pub(super) fn inline_functions(query: Vec<Token>) -> Result<Vec<Token>> {
    let mut cursor = Cursor::new(&query);
    let (main, mut functions) = (cursor.until(|token| token.is("functions")), Vec::new());
    if cursor.take("functions") {
        let mut definitions = Cursor::new(cursor.group("{")?);
        while let Some(name) = definitions.next() {
            functions.push((name.text.to_string(), inlined(definitions.group("{")?, &functions)?));
        }
    }
    inlined(&[main, cursor.rest()].concat(), &functions)
}

fn inlined<'a>(tokens: &[Token<'a>], functions: &[(String, Vec<Token<'a>>)]) -> Result<Vec<Token<'a>>> {
    let (mut all, mut cursor) = (Vec::new(), Cursor::new(tokens));
    while let Some(token) = cursor.next() {
        if !(token.is("function") && cursor.take(".")) {
            all.push(token.clone());
            continue;
        }
        let known: Vec<_> = functions.iter().map(|(name, _)| name).collect();
        let name = cursor.next().map(|name| name.text.to_string()).unwrap_or_default();
        all.extend_from_slice(&functions[names::resolve("function", &name, &known)?].1);
        if all.len() > MAX_TOKENS {
            return Err(Error::Limit(
                "with its functions written out, the query is too long; call fewer".to_owned(),
            ));
        }
    }
    Ok(all)
}
