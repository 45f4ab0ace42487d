//! Who may read and write what.

use std::net::IpAddr;

use axum::http::{HeaderMap, StatusCode, header, uri::Authority};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::reply::Refusal;
use crate::config::{Gateway, Token};
use crate::problem::{Problem, Result};

pub enum Access {
    Anonymous,
    /// Programs on this machine.
    Loopback,
    /// Each with its digest, so that a comparison does not give away even its length.
    Tokens(Vec<([u8; 32], Token)>),
}

/// What one request may do. Without a token, everything.
#[derive(Clone, Copy)]
pub struct Rights<'a>(Option<&'a Token>);

impl Access {
    pub fn new(config: &Gateway) -> Result<Self> {
        let digested = config.tokens.iter().map(|token| (Sha256::digest(&token.secret.0).into(), token.clone()));
        match config {
            Gateway { anonymous: true, .. } => Ok(Self::Anonymous),
            _ if !config.tokens.is_empty() => Ok(Self::Tokens(digested.collect())),
            _ if config.listen.ip().is_loopback() => Ok(Self::Loopback),
            _ => Err(Problem::setup(format!("the gateway would be open to anyone who can reach {}", config.listen))
                .fix("add [[gateway.tokens]]; or, if something else guards it, set gateway.anonymous = true")),
        }
    }

    pub fn rights(&self, headers: &HeaderMap) -> Result<Rights<'_>, Refusal> {
        let tokens = match self {
            Self::Loopback if may_be_a_web_page(headers) => {
                let why = "without tokens, the gateway takes no request that has an Origin, or a Host other than this \
                           machine; add [[gateway.tokens]], or set gateway.anonymous = true";
                return Err(Refusal::new(StatusCode::FORBIDDEN, why));
            }
            Self::Loopback | Self::Anonymous => return Ok(Rights(None)),
            Self::Tokens(tokens) => tokens,
        };
        let given = headers.get(header::AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
        let given =
            given.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")).map_or("", |(_, token)| token.trim());
        let given = Sha256::digest(given);
        // Every one is compared, whichever matches.
        let found = tokens
            .iter()
            .fold(None, |found, (digest, token)| bool::from(digest.ct_eq(&given)).then_some(token).or(found));
        let unknown =
            || Refusal::new(StatusCode::UNAUTHORIZED, "send `Authorization: Bearer TOKEN`, with one of gateway.tokens");
        found.map(|token| Rights(Some(token))).ok_or_else(unknown)
    }
}

/// A browser on this machine reaches loopback too, for any site that it shows.
fn may_be_a_web_page(headers: &HeaderMap) -> bool {
    let is_local = |authority: Authority| {
        authority.host().eq_ignore_ascii_case("localhost")
            || authority.host().trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
    };
    let host = headers.get(header::HOST).map(|host| Authority::try_from(host.as_bytes()));
    headers.contains_key(header::ORIGIN) || host.is_some_and(|host| !host.is_ok_and(is_local))
}

impl Rights<'_> {
    pub fn reads(self, name: &str) -> bool {
        self.0.is_none_or(|token| token.read.iter().any(|listed| listed == name))
    }

    pub fn writes(self, name: &str) -> bool {
        self.0.is_none_or(|token| token.write.iter().any(|listed| listed == name))
    }
}
