//! A client that speaks HTTP/1.1 to the proxy itself, with TLS or without.

use std::pin::pin;

use overt_http::h1;
use overt_net::Stream;

use super::forward::Last;
use super::{Ask, Door, Opening, Outcome, Tunnel, dispatch};
use crate::http1::{Connection, End};
use crate::session::Session;

/// Serves requests until the connection ends, or until a tunnel is granted and answered.
pub(crate) async fn serve(session: &mut Session<'_>, stream: Stream, door: Door) -> Option<(Stream, Tunnel)> {
    let mut connection = Connection::new(session, stream);
    match until_tunnel(&mut connection, door).await {
        Ok(tunnel) => Some((connection.stream, tunnel)),
        Err(end) => {
            connection.end(end).await;
            None
        }
    }
}

async fn until_tunnel(connection: &mut Connection<'_, '_>, door: Door) -> Result<Tunnel, End> {
    let mut last = Last::default();
    loop {
        let mut request = connection.next_request(connection.patience(), None).await?;
        request.forbid_http10_keep_alive();
        let (_, mut responder) = request.split(&mut connection.stream);
        let proxy_authorization = request.proxy_authorization.as_deref();
        let ask = Ask { head: &mut request.head, proxy_authorization, door, pseudo: None };
        match dispatch(connection.session, ask, &mut responder, &mut last).await {
            Outcome::Reply(reply) => connection.answer(&request, reply).await?,
            Outcome::Forward(link) => connection.forward(&mut request, link).await?,
            Outcome::Open(opening) => return establish(connection, *opening).await,
        }
    }
}

/// The head is written as it stands, since what follows it is no body.
async fn establish(
    connection: &mut Connection<'_, '_>,
    Opening { head, tunnel }: Opening,
) -> Result<Tunnel, End> {
    let Connection { session, stream, .. } = connection;
    let (mut reader, mut writer) = stream.split();
    reader.release();
    session.client.traffic.to_client.bytes.add(h1::queue_head(&mut writer, &head));
    let flushed = session.unless_idle(pin!(writer.flush())).await;
    flushed.ok().and_then(Result::ok).map(|()| tunnel).ok_or(End::Drop)
}
