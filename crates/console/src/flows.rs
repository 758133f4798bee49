//! The routes that give flows.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use axum::extract::{FromRequestParts, Path, Query, State};
use axum::http::request::Parts;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use overt_flows::pcapng::Pcapng;
use overt_flows::{Archive, Filter, Flow, har, json, pcapng};
use serde::Deserialize;

use crate::desk::Desk;
use crate::routes::{Refusal, Shared};

const JSON: (header::HeaderName, &str) = (header::CONTENT_TYPE, "application/json");
const GONE: &str = "there is no such flow: it may have made way for newer ones";

/// What is there only while capture is on.
#[derive(Clone)]
pub(crate) struct Flows(Arc<Archive>, Arc<Desk>);

impl Flows {
    pub(crate) fn new(archive: Arc<Archive>) -> Self {
        let desk = Desk::new(archive.viewers_memory()).into();
        Self(archive, desk)
    }
}

impl FromRequestParts<Shared> for Flows {
    type Rejection = Refusal;

    async fn from_request_parts(_: &mut Parts, shared: &Shared) -> Result<Self, Refusal> {
        let off = || {
            Refusal(
                StatusCode::NOT_FOUND,
                "capture is off: start with --capture, or set capture.enabled".into(),
            )
        };
        shared.own.flows.clone().ok_or_else(off)
    }
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(crate) struct Options {
    q: String,
    n: Option<usize>,
    since: u64,
}

impl Options {
    fn filter(&self) -> Filter {
        Filter { text: self.q.clone(), since: self.since }
    }
}

pub(crate) async fn list(Flows(archive, desk): Flows, Query(options): Query<Options>) -> impl IntoResponse {
    let (extent, filter) = (archive.extent(), options.filter());
    let opening = format!(r#"{{"revision":{},"oldest":{},"flows":["#, extent.revision, extent.ids.start);
    let (mut ids, mut room, mut separator) = (extent.ids.rev(), options.n.unwrap_or(usize::MAX), &b""[..]);
    let body = desk.answer(opening.into(), move |piece| {
        let Some(summary) = archive.search(&mut ids, &filter).take(room).next() else {
            piece.extend(b"]}");
            return Ok(false);
        };
        room -= 1;
        piece.extend(std::mem::replace(&mut separator, b","));
        serde_json::to_writer(piece, &json::summary(&summary))?;
        Ok(true)
    });
    ([JSON], body)
}

pub(crate) async fn one(
    Flows(archive, desk): Flows,
    Path(id): Path<String>,
) -> Result<impl IntoResponse, Refusal> {
    let id = id.parse().ok().filter(|id| archive.extent().ids.contains(id));
    let id = id.ok_or_else(|| Refusal(StatusCode::NOT_FOUND, GONE.into()))?;
    let body = desk.answer(Vec::new(), move |piece| {
        let flow = json::flow(&archive.get(id).ok_or_else(|| io::Error::other(GONE))?);
        serde_json::to_writer(piece, &flow)?;
        Ok(false)
    });
    Ok(([JSON], body))
}

pub(crate) async fn har(
    Flows(archive, desk): Flows,
    State(shared): State<Shared>,
    Query(options): Query<Options>,
) -> impl IntoResponse {
    let (mut export, mut separator) = (Export::new(archive, &options), &b""[..]);
    let body = desk.answer(har::opening(shared.sources.version).into(), move |piece| {
        let Some(entry) = export.next().map(|flow| har::entry(&flow)) else {
            piece.extend(har::closing(export.notice()).as_bytes());
            return Ok(false);
        };
        piece.extend(std::mem::replace(&mut separator, b","));
        serde_json::to_writer(piece, &entry)?;
        Ok(true)
    });
    ([JSON, (header::CONTENT_DISPOSITION, "attachment; filename=flows.har")], body)
}

pub(crate) async fn pcapng(
    Flows(archive, desk): Flows,
    Query(options): Query<Options>,
) -> Result<impl IntoResponse, Refusal> {
    let mut file =
        Pcapng::new().map_err(|error| Refusal(StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))?;
    let (mut export, mut opening) = (Export::new(archive, &options), Vec::new());
    file.drain_into(&mut opening);
    let body = desk.answer(opening, move |piece| {
        let flow = export.next();
        let has_more = flow.is_some();
        let written = match flow {
            Some(flow) => pcapng::write(&mut file, flow),
            None => export.notice().map_or(Ok(()), |notice| file.note(&notice)),
        };
        written.map_err(io::Error::other)?;
        file.drain_into(piece);
        Ok(has_more)
    });
    Ok((
        [
            (header::CONTENT_TYPE, "application/x-pcapng"),
            (header::CONTENT_DISPOSITION, "attachment; filename=flows.pcapng"),
        ],
        body,
    ))
}

/// The flows that were there when an export began, oldest first, less those that go before it reaches them.
struct Export {
    archive: Arc<Archive>,
    ids: Range<u64>,
    filter: Filter,
    missed: u64,
}

impl Export {
    fn new(archive: Arc<Archive>, options: &Options) -> Self {
        Self { ids: archive.extent().ids, archive, filter: options.filter(), missed: 0 }
    }

    fn next(&mut self) -> Option<Flow> {
        loop {
            let first = self.archive.extent().ids.start.clamp(self.ids.start, self.ids.end);
            self.missed += first - std::mem::replace(&mut self.ids.start, first);
            let id = self.archive.search(&mut self.ids, &self.filter).next()?.id;
            match self.archive.get(id) {
                None => self.missed += 1,
                flow => return flow,
            }
        }
    }

    fn notice(&self) -> Option<String> {
        (self.missed > 0).then(|| {
            format!(
                "incomplete: {} flows made way for newer ones before this export reached them",
                self.missed
            )
        })
    }
}
