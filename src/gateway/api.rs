//! From a request to the function that answers it.

use std::borrow::Cow;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Instant;

use axum::http::{HeaderValue, Method, StatusCode, header, request::Parts};
use hyper::body::{Body, Incoming};
use tokio::sync::SemaphorePermit;

use super::access::Rights;
use super::reply::{self, Refusal, Response};
use super::resource::Resource;
use super::write::{self, Change, Verb};
use super::{Gateway, batch, openapi, read};
use crate::problem::nearest;
use crate::telemetry;

pub async fn answer(gateway: &Gateway, request: hyper::Request<Incoming>) -> Response {
    let (began, (head, body)) = (Instant::now(), request.into_parts());
    let path = head.uri.path().strip_prefix("/v1/");
    let (name, rest) =
        path.and_then(|path| path.split_once('/')).map_or((path, None), |(name, rest)| (Some(name), Some(rest)));
    let resource = gateway.resources.iter().find(|resource| Some(resource.name) == name);
    let answered = async {
        if head.uri.path() == "/healthz" {
            return Ok(only_get(&head, || reply::empty(StatusCode::OK)));
        }
        let rights = gateway.access.rights(&head.headers)?;
        match resource {
            Some(resource) => dispatch(gateway, resource, rights, rest, &head, body).await,
            None if head.uri.path() == "/openapi.json" => {
                Ok(only_get(&head, || reply::respond(StatusCode::OK, openapi::document(gateway, rights).to_string())))
            }
            None => Err(not_found(gateway, rights, name)),
        }
    };
    let response = answered.await.unwrap_or_else(|refusal| refusal.response());
    if let Some(name) = resource.map(|resource| resource.name).or(name.map(|_| "")) {
        let method = ["GET", "HEAD", "PUT", "PATCH", "DELETE", "POST"].into_iter().find(|known| head.method == *known);
        telemetry::gateway::answered(name, method.unwrap_or("other"), response.status().as_u16(), began.elapsed());
    }
    response
}

/// `rest` is what follows the resource's name and a slash.
async fn dispatch(
    gateway: &Gateway,
    resource: &Arc<Resource>,
    rights: Rights<'_>,
    rest: Option<&str>,
    head: &Parts,
    body: Incoming,
) -> Result<Response, Refusal> {
    let verb = match (&head.method, rest) {
        (&Method::POST, None | Some("-/invalidate")) => None,
        (_, None | Some("-/invalidate")) => return Ok(not_allowed("POST")),
        (&Method::GET | &Method::HEAD, Some(key)) => {
            allow(rights.reads(resource.name), "read")?;
            if head.uri.query().is_some_and(|query| !query.is_empty()) {
                return Err(Refusal::bad("a read takes no parameters; a `?` in a key is written %3F"));
            }
            return read::get(resource, &segments(key)?, &head.headers).await;
        }
        (&Method::PATCH, _) => Some(Verb::Patch),
        (&Method::PUT, _) => Some(Verb::Put),
        (&Method::DELETE, _) => Some(Verb::Delete),
        _ => return Ok(not_allowed("GET, HEAD, PUT, PATCH, DELETE")),
    };
    allow(rights.writes(resource.name), "write")?;
    if [header::IF_MATCH, header::IF_NONE_MATCH, header::IF_UNMODIFIED_SINCE]
        .iter()
        .any(|name| head.headers.contains_key(name))
    {
        return Err(Refusal::bad("a write cannot be conditional; give the route a `version` column"));
    }
    let (waits, may_read) = (waits(head)?.unwrap_or(resource.writes_through), rights.reads(resource.name));
    let how = write::How { waits, may_read, shows_row: may_read && verb.is_some() };
    let (body, _room) = read_body(gateway, head, body).await?;
    match (verb, rest) {
        (Some(Verb::Delete), _) if !body.is_empty() => Err(Refusal::bad("a delete takes no body")),
        (Some(verb), Some(key)) => write::one(resource, Change { verb, key: segments(key)?, value: &body }, how).await,
        (_, Some(_)) => Box::pin(batch::invalidate(resource, &body)).await,
        (_, None) => batch::write(resource, &body, how).await,
    }
}

fn allow(is_allowed: bool, action: &str) -> Result<(), Refusal> {
    is_allowed
        .then_some(())
        .ok_or_else(|| Refusal::new(StatusCode::FORBIDDEN, format!("this token may not {action} here")))
}

fn only_get(head: &Parts, answer: impl FnOnce() -> Response) -> Response {
    if matches!(head.method, Method::GET | Method::HEAD) { answer() } else { not_allowed("GET, HEAD") }
}

fn not_allowed(methods: &'static str) -> Response {
    let mut response = Refusal::new(StatusCode::METHOD_NOT_ALLOWED, format!("this path takes {methods}")).response();
    response.headers_mut().insert(header::ALLOW, HeaderValue::from_static(methods));
    response
}

fn not_found(gateway: &Gateway, rights: Rights<'_>, name: Option<&str>) -> Refusal {
    let known =
        gateway.resources.iter().map(|resource| resource.name).filter(|name| rights.reads(name) || rights.writes(name));
    let hint = match name.and_then(|name| nearest(name, known)) {
        Some(near) => format!("did you mean /v1/{near}?"),
        None => "/openapi.json lists the paths".into(),
    };
    Refusal::new(StatusCode::NOT_FOUND, format!("nothing is served here; {hint}"))
}

/// Split before it is decoded, so `%2F` stays inside a key.
fn segments(path: &str) -> Result<Vec<Cow<'_, str>>, Refusal> {
    let decode = |segment| match percent_encoding::percent_decode_str(segment).decode_utf8() {
        Ok(text) if text.is_empty() => Err(Refusal::bad("a segment of the key is empty")),
        decoded => decoded.map_err(|_| Refusal::bad("the key is not UTF-8")),
    };
    path.split('/').map(decode).collect()
}

fn waits(head: &Parts) -> Result<Option<bool>, Refusal> {
    match head.uri.query().unwrap_or_default() {
        "" => Ok(None),
        "wait=true" => Ok(Some(true)),
        "wait=false" => Ok(Some(false)),
        _ => Err(Refusal::bad("the only parameter is wait=true or wait=false; a `?` in a key is written %3F")),
    }
}

/// With its share of the memory for bodies. Any content type is taken for JSON, since `curl -d` calls it a form.
async fn read_body<'a>(
    gateway: &'a Gateway,
    head: &Parts,
    mut body: Incoming,
) -> Result<(Vec<u8>, SemaphorePermit<'a>), Refusal> {
    let config = &gateway.context.config;
    let too_large = || {
        Refusal::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            format!("the body is over gateway.max_body, {} bytes", config.max_body),
        )
    };
    if body.size_hint().lower() > config.max_body as u64 {
        return Err(too_large());
    }
    if head.headers.get(header::CONTENT_ENCODING).is_some_and(|encoding| encoding != "identity") {
        return Err(Refusal::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, "send the body without a Content-Encoding"));
    }
    let share = |bytes: usize| {
        gateway
            .bodies
            .try_acquire_many(bytes as u32)
            .map_err(|_| Refusal::unavailable("too many bodies are on their way; nothing was written"))
    };
    let read = async {
        let (mut bytes, mut room) = (Vec::new(), share(0)?);
        while let Some(frame) = std::future::poll_fn(|context| Pin::new(&mut body).poll_frame(context)).await {
            let data = frame.map_err(|_| Refusal::bad("the body broke off"))?.into_data().unwrap_or_default();
            if bytes.len() + data.len() > config.max_body {
                return Err(too_large());
            }
            room.merge(share(data.len())?);
            bytes.extend_from_slice(&data);
        }
        Ok((bytes, room))
    };
    let too_slow = |_| Refusal::new(StatusCode::REQUEST_TIMEOUT, "the body took longer than gateway.client_timeout");
    tokio::time::timeout(config.client_timeout, read).await.map_err(too_slow)?
}
