//! Binding the proxy's ports.

use std::io::ErrorKind;
use std::sync::Arc;

use overt_http::h3;
use overt_net::{ListenAddress, Listener, bind_udp};
use overt_proxy::{Listeners, Secure};
use overt_settings::Settings;
use overt_tls::{Endpoint, Identity};

use crate::StartError;

/// A port that the system chooses for TCP may be taken on UDP.
const TRIES_AT_ANY_PORT: usize = 16;

/// The certificate and key of `secure`, if that is turned on.
pub(crate) fn identity(settings: &Settings) -> Result<Option<Identity>, StartError> {
    let secure = &settings.secure;
    match (secure.listen, &secure.cert, &secure.key) {
        (None, ..) => Ok(None),
        (_, Some(cert), Some(key)) => {
            Ok(Some(Identity::load(&settings.data_dir.join(cert), &settings.data_dir.join(key))?))
        }
        _ => Err(StartError::NoIdentity),
    }
}

pub(crate) fn bind(settings: &Settings) -> Result<Listeners, StartError> {
    let tls = identity(settings)?.map(Endpoint::new).transpose()?.map(Arc::new);
    let plain = Listener::bind(settings.listen)
        .map_err(|cause| StartError::Listen(settings.listen, cause, "--addr"))?;
    let secure = settings.secure.listen.zip(tls).map(|(address, tls)| {
        bind_secure(address, tls).map_err(|cause| StartError::Listen(address, cause, "secure.listen"))
    });
    Ok(Listeners { plain, secure: secure.transpose()? })
}

fn bind_secure(address: ListenAddress, tls: Arc<Endpoint>) -> std::io::Result<Secure> {
    let mut tries = if address.socket_address().port() == 0 { TRIES_AT_ANY_PORT } else { 1 };
    loop {
        let tcp = Listener::bind(address)?;
        tries -= 1;
        match bind_udp(tcp.address()) {
            Err(error) if error.kind() == ErrorKind::AddrInUse && tries > 0 => {}
            udp => return Ok(Secure { quic: h3::Endpoint::new(udp?, tls.quic())?, tcp, tls }),
        }
    }
}
