//! The routes that give flows.
//!
//! Each answer is made a piece at a time, off the threads that carry traffic and no faster than the viewer takes it.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use axum::body::Body;
use axum::extract::{FromRequestParts, Path, Query};
use axum::http::request::Parts;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use futures_util::stream;
use overt_flows::pcapng::Pcapng;
use overt_flows::{Archive, Filter, Flow, har, json, pcapng};
use serde::Deserialize;
use tokio::sync::Semaphore;

use crate::routes::{Refusal, Shared};

/// A piece ends with the flow that takes it past this size.
const PIECE: usize = 64 << 10;
/// However many viewers there are, they take one core, and hold one flow's worth of work.
static WORKER: Semaphore = Semaphore::const_new(1);

/// The archive, which is there only while capture is on.
pub(crate) struct Flows(Arc<Archive>);

impl FromRequestParts<Shared> for Flows {
    type Rejection = Refusal;

    async fn from_request_parts(_: &mut Parts, shared: &Shared) -> Result<Self, Refusal> {
        let off = || {
            Refusal(
                StatusCode::NOT_FOUND,
                "capture is off: start with --capture, or set capture.enabled".into(),
            )
        };
        shared.sources.flows.clone().map(Self).ok_or_else(off)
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

pub(crate) async fn list(Flows(archive): Flows, Query(options): Query<Options>) -> impl IntoResponse {
    let (extent, filter) = (archive.extent(), options.filter());
    let opening = format!(r#"{{"revision":{},"oldest":{},"flows":["#, extent.revision, extent.ids.start);
    let (mut ids, mut room, mut separator) = (extent.ids.rev(), options.n.unwrap_or(usize::MAX), &b""[..]);
    let body = in_pieces(opening.into(), move |piece| {
        let Some(summary) = archive.search(&mut ids, &filter).take(room).next() else {
            piece.extend(b"]}");
            return Ok(false);
        };
        room -= 1;
        piece.extend(std::mem::replace(&mut separator, b","));
        serde_json::to_writer(piece, &json::summary(&summary))?;
        Ok(true)
    });
    ([(header::CONTENT_TYPE, "application/json")], body)
}

pub(crate) async fn one(Flows(archive): Flows, Path(id): Path<String>) -> Result<impl IntoResponse, Refusal> {
    let found = apart(move || {
        Ok(id.parse().ok().and_then(|id| archive.get(id)).map(|flow| json::flow(&flow).to_string()))
    });
    let found = found.await.map_err(|error| Refusal(StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))?;
    let missing = || {
        Refusal(StatusCode::NOT_FOUND, "there is no such flow: it may have made way for newer ones".into())
    };
    Ok(([(header::CONTENT_TYPE, "application/json")], found.ok_or_else(missing)?))
}

pub(crate) async fn har(
    Flows(archive): Flows,
    axum::extract::State(shared): axum::extract::State<Shared>,
    Query(options): Query<Options>,
) -> impl IntoResponse {
    let (mut flows, mut separator) = (Export::new(archive, &options), &b""[..]);
    let body = in_pieces(har::opening(shared.sources.version).into(), move |piece| {
        let Some(flow) = flows.next() else {
            piece.extend(har::CLOSING.as_bytes());
            return Ok(false);
        };
        piece.extend(std::mem::replace(&mut separator, b","));
        serde_json::to_writer(piece, &har::entry(&flow))?;
        Ok(true)
    });
    (
        [
            (header::CONTENT_TYPE, "application/json"),
            (header::CONTENT_DISPOSITION, "attachment; filename=flows.har"),
        ],
        body,
    )
}

pub(crate) async fn pcapng(
    Flows(archive): Flows,
    Query(options): Query<Options>,
) -> Result<impl IntoResponse, Refusal> {
    let mut file =
        Pcapng::new().map_err(|error| Refusal(StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))?;
    let mut flows = Export::new(archive, &options);
    let body = in_pieces(file.take(), move |piece| {
        let Some(flow) = flows.next() else { return Ok(false) };
        pcapng::write(&mut file, &flow).map_err(io::Error::other)?;
        piece.extend(file.take());
        Ok(true)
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
}

impl Export {
    fn new(archive: Arc<Archive>, options: &Options) -> Self {
        Self { ids: archive.extent().ids, archive, filter: options.filter() }
    }

    fn next(&mut self) -> Option<Flow> {
        self.archive.search(&mut self.ids, &self.filter).find_map(|summary| self.archive.get(summary.id))
    }
}

/// A body of `opening`, and of what `step` adds to it until that returns false.
fn in_pieces(opening: Vec<u8>, step: impl FnMut(&mut Vec<u8>) -> io::Result<bool> + Send + 'static) -> Body {
    Body::from_stream(stream::try_unfold(Some((opening, step)), |state| async {
        let Some((mut piece, mut step)) = state else { return io::Result::Ok(None) };
        let filling = apart(move || {
            while piece.len() < PIECE {
                if !step(&mut piece)? {
                    return Ok((piece, None));
                }
            }
            Ok((piece, Some((Vec::new(), step))))
        });
        filling.await.map(Some)
    }))
}

async fn apart<T: Send + 'static>(work: impl FnOnce() -> io::Result<T> + Send + 'static) -> io::Result<T> {
    let permit = WORKER.acquire().await;
    tokio::task::spawn_blocking(move || (work(), permit).0).await?
}
