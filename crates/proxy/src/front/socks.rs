//! A client that speaks SOCKS5 at `listen`.

use std::io;
use std::pin::pin;
use std::sync::Arc;

use overt_masque::Protocol;
use overt_net::socks::{self, NO_LOGIN, NO_METHOD, PASSWORD, PASSWORD_VERSION, Reply, VERSION};
use overt_net::{Stream, Target};

use super::Tunnel;
use crate::client::Client;
use crate::grant::{self, Dial, Granted};
use crate::session::Session;

/// What a client has asked for, and as which user.
type Asked = (Result<Target, Reply>, Option<Arc<str>>);

/// Whether the client's first byte, which has been read, says so.
pub(crate) fn is_spoken(stream: &mut Stream) -> bool {
    stream.reader().bytes().first() == Some(&VERSION)
}

/// Tells a client that is not served that no login would do.
pub(crate) async fn turn_away(mut stream: Stream) {
    stream.writer().queue().extend([VERSION, NO_METHOD]);
    stream.close().await;
}

/// Serves the one request of a connection. If that is granted, what the client sent behind it is still in the stream.
pub(crate) async fn serve(session: &mut Session<'_>, mut stream: Stream) -> Option<(Stream, Tunnel)> {
    let client = session.client;
    let asked = {
        let negotiating = pin!(client.stop.run_until_cancelled(negotiate(client, &mut stream)));
        session.watchdog.within(client.proxy.timeouts.read_header.0, negotiating).await
    };
    let outcome = match asked.unwrap_or_else(|_| Some(Err(io::ErrorKind::TimedOut.into())))? {
        Ok(Some((Ok(target), user))) => grant(client, target, user).await,
        Ok(Some((Err(reply), _))) => Err(reply),
        ended => {
            if let Err(error) = ended {
                tracing::debug!(client = %client.address, %error, "SOCKS5 request read failed from client");
            }
            stream.close().await;
            return None;
        }
    };
    stream.reader().release();
    let reply = outcome.as_ref().map_or_else(|reply| *reply, |_| Reply::Succeeded);
    session.unless_idle(pin!(say(&mut stream, &reply.bytes()))).await.ok()?.ok()?;
    let Ok(granted) = outcome else {
        stream.close().await;
        return None;
    };
    Some((stream, Tunnel { granted, protocol: Protocol::Raw }))
}

/// Nothing, once the client has been told that it is not let in.
async fn negotiate(client: Client<'_>, stream: &mut Stream) -> io::Result<Option<Asked>> {
    let (offered, logins) =
        (stream.reader().parse(socks::greeting).await?, client.proxy.setup.load().logins.clone());
    // With no users, a login that is not needed is ignored, as it is in HTTP.
    let taken: &[u8] = if logins.is_empty() { &[NO_LOGIN, PASSWORD] } else { &[PASSWORD] };
    let method = taken.iter().copied().find(|method| offered.contains(method)).unwrap_or(NO_METHOD);
    say(stream, &[VERSION, method]).await?;
    let mut user = None;
    if method == PASSWORD {
        let [name, password] = stream.reader().parse(socks::login).await?;
        if let Ok(name) = str::from_utf8(&name) {
            user = logins.check_password(name, password).await;
        }
        let has_failed = user.is_none() && !logins.is_empty();
        say(stream, &[PASSWORD_VERSION, has_failed.into()]).await?;
        if has_failed {
            client.log_failed_login();
            return Ok(None);
        }
    } else if method == NO_METHOD {
        return Ok(None);
    }
    Ok(Some((stream.reader().parse(socks::request).await?, user)))
}

async fn grant(client: Client<'_>, target: Target, user: Option<Arc<str>>) -> Result<Granted, Reply> {
    if client.check_admission().is_err() || client.is_balancer || client.proxy.connect_tcp.only {
        return Err(Reply::NotAllowed);
    }
    let granting = async { grant::clear(client, vec![target])?.grant(client, user, Dial::WhenNeeded).await };
    granting.await.map_err(|refusal| refusal.socks_reply())
}

async fn say(stream: &mut Stream, message: &[u8]) -> io::Result<()> {
    stream.writer().queue().extend_from_slice(message);
    stream.writer().flush().await
}
