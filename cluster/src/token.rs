//! The shared secret that clients must give to a server or a scheduler.
//!
//! With `GRAPHCUBE_TOKEN=horse`, a request passes only with `Authorization: Bearer horse`, or with `horse` as its
//! password. With no token set, every request passes. A [`Token`] is compared in constant time, and implements
//! neither `Debug` nor `Display`, so it cannot slip into a log.

use std::sync::Arc;

use axum::http::HeaderMap;
use axum::http::header::AUTHORIZATION;
use graphcube_error::Result;
use graphcube_planner::refuse;
use subtle::ConstantTimeEq;

pub const VARIABLE: &str = "GRAPHCUBE_TOKEN";

#[derive(Clone, Default)]
pub struct Token(Option<Arc<str>>);

impl Token {
    pub fn new(secret: &str) -> Result<Self> {
        if secret.is_empty() || !secret.bytes().all(|byte| byte.is_ascii_graphic() || byte == b' ') {
            refuse!("{VARIABLE} must be printable ASCII, and not empty; set it to that, or unset it");
        }
        Ok(Self(Some(secret.into())))
    }

    /// A variable that is set but blank is more likely a secret that failed to load than a wish for none.
    pub fn from_env() -> Result<Self> {
        std::env::var_os(VARIABLE)
            .map_or(Ok(Self::default()), |secret| Self::new(secret.to_string_lossy().trim()))
    }

    pub fn is_set(&self) -> bool {
        self.0.is_some()
    }

    /// Anything passes where no token is set.
    pub fn admits(&self, offered: &[u8]) -> bool {
        self.0.as_ref().is_none_or(|secret| {
            // Every offered byte is compared, so the time tells nothing of the secret's length either.
            let bytes = offered.iter().zip(secret.as_bytes().iter().cycle());
            bytes.fold(offered.len().ct_eq(&secret.len()), |same, (a, b)| same & a.ct_eq(b)).into()
        })
    }

    pub fn admits_bearer(&self, headers: &HeaderMap) -> bool {
        let header = headers.get(AUTHORIZATION).and_then(|value| value.as_bytes().split_at_checked(7));
        self.admits(
            header
                .filter(|(scheme, _)| scheme.eq_ignore_ascii_case(b"bearer "))
                .map_or(b"", |(_, rest)| rest),
        )
    }

    /// The value of an `Authorization` header.
    pub fn bearer(&self) -> Option<String> {
        self.0.as_ref().map(|secret| format!("Bearer {secret}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_whole_secret_passes() {
        let token = Token::new("horse").unwrap();
        assert!(token.admits(b"horse") && Token::default().admits(b""));
        assert!([&b""[..], b"hors", b"horsehorse", b"Horse"].iter().all(|offered| !token.admits(offered)));
        assert!(Token::new("").is_err());
    }
}
