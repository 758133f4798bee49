//! Requests on their way through the middlebox: matching rules, blocking, and editing fields.

use std::sync::Mutex;

use overt_filter::{Plan, Rules};
use overt_http::h1::text;
use overt_http::{Known, RequestHead};
use overt_net::{Host, Target, lock};
use overt_spp::{Access, Cause, Error};

use super::Asked;
use super::lane::{Lane, unreadable};
use crate::slices::Slices;

pub(super) async fn pass(
    mut lane: Lane<'_>,
    slices: Slices,
    rules: &Rules,
    asked: &Mutex<Asked>,
) -> Result<(), Error> {
    let Asked { host: server, plan, .. } = lock(asked).clone();
    if lane.access(slices.headers) == Access::None {
        unless_blocked(&plan, &lane)?;
        return lane.pass().await;
    }
    while let Some((block, mut run)) = lane.head(slices).await? {
        let mut request = text::read_request(&block).map_err(unreadable)?;
        let host = named_host(&request).unwrap_or_else(|| server.clone());
        let plan = rules.plan(&host, &request, false);
        unless_blocked(&plan, &lane)?;

        let before = spell(&request);
        plan.edit_request(&mut request);
        Some(spell(&request)).filter(|after| *after != before).inspect(|after| run.refill(after));
        *lock(asked) = Asked { host, request, plan };
        lane.release(run).await?;
        if !lane.finish_message(slices).await? {
            break;
        }
    }
    lane.close().await
}

fn unless_blocked(plan: &Plan, lane: &Lane<'_>) -> Result<(), Error> {
    plan.blocker().map_or(Ok(()), |rule| {
        Err(Error::new(Cause::Refused, lane.me(), format!("the rule {rule:?} blocks the request")))
    })
}

/// An address, or `localhost`, is only where the client's gateway listens.
fn named_host(request: &RequestHead) -> Option<Host> {
    let host = Target::parse(str::from_utf8(request.fields.get(Known::Host)?).ok()?, Some(80)).ok()?.host;
    (host.name()?.as_str() != "localhost").then_some(host)
}

fn spell(request: &RequestHead) -> Vec<u8> {
    let mut block = Vec::new();
    text::write_request(request, &mut block);
    block
}
