//! Answers, and the token that names a write.

use std::fmt;

use axum::body::{Body, Bytes};
use axum::http::{HeaderName, HeaderValue, StatusCode, header};
use serde_json::{Value, json};

use crate::model::{Fault, Offset, Partition};

pub type Response = axum::http::Response<Body>;

pub const TOKEN: HeaderName = HeaderName::from_static("pgflush-token");
pub const TIER: HeaderName = HeaderName::from_static("pgflush-tier");
pub const STALE: HeaderName = HeaderName::from_static("pgflush-stale");
pub const UNFLUSHED: HeaderName = HeaderName::from_static("pgflush-unflushed");

/// A record's place in its topic. Clients are told that it is opaque.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Token {
    pub partition: Partition,
    pub offset: Offset,
}

impl Token {
    pub fn parse(text: &str) -> Option<Self> {
        let (partition, offset) = text.split_once('-')?;
        let is_number = |text: &str, most| text.len() <= most && text.bytes().all(|byte| byte.is_ascii_digit());
        (is_number(partition, 9) && is_number(offset, 18)).then_some(())?;
        Some(Self { partition: Partition(partition.parse().ok()?), offset: Offset(offset.parse().ok()?) })
    }

    pub fn header(self) -> HeaderValue {
        self.to_string().try_into().expect("digits and a dash")
    }
}

impl fmt::Display for Token {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}-{}", self.partition, self.offset)
    }
}

/// An error as RFC 9457 has it.
#[derive(Clone, Debug)]
pub struct Refusal {
    pub status: StatusCode,
    pub detail: String,
    pub sqlstate: Option<String>,
}

impl Refusal {
    pub fn new(status: StatusCode, detail: impl Into<String>) -> Self {
        Self { status, detail: detail.into(), sqlstate: None }
    }

    pub fn bad(detail: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, detail)
    }

    pub fn unavailable(detail: impl Into<String>) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, detail)
    }

    pub fn json(&self) -> Value {
        let mut problem =
            json!({ "title": self.status.canonical_reason(), "status": self.status.as_u16(), "detail": self.detail });
        if let Some(sqlstate) = &self.sqlstate {
            problem["sqlstate"] = sqlstate.as_str().into();
        }
        problem
    }

    pub fn response(&self) -> Response {
        let mut response = respond(self.status, self.json().to_string());
        let headers = response.headers_mut();
        headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/problem+json"));
        match self.status {
            StatusCode::SERVICE_UNAVAILABLE => drop(headers.insert(header::RETRY_AFTER, 1.into())),
            StatusCode::UNAUTHORIZED => {
                drop(headers.insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer")))
            }
            _ => {}
        }
        response
    }
}

impl From<Box<Fault>> for Refusal {
    fn from(fault: Box<Fault>) -> Self {
        Self::bad(fault.text())
    }
}

pub fn respond(status: StatusCode, json: impl Into<Bytes>) -> Response {
    let mut response = empty(status);
    *response.body_mut() = Body::from(json.into());
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static("application/json"));
    response
}

pub fn empty(status: StatusCode) -> Response {
    let mut response = Response::default();
    *response.status_mut() = status;
    response
}
