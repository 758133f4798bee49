//! An origin on hyper that follows each request's script, and can die.

use std::cell::{Cell, RefCell};
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use futures_util::{StreamExt, stream};
use http::{Request, Response};
use http_body_util::combinators::BoxBody;
use http_body_util::{BodyExt, StreamBody};
use hyper::body::{Bytes, Frame, Incoming};
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto::Builder;
use rustls::ServerConfig;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::sleep;
use tokio_rustls::TlsAcceptor;

use super::script::{Fault, STALL, Script};
use crate::client::Stream;
use crate::rig::{Pki, free_addresses};

/// The field in which the origin tells the hash of what it was sent.
pub const UPLOAD_HASH: &str = "x-upload-hash";
const DEAD_FOR: Duration = Duration::from_millis(300);
/// For the proxy to learn that its pooled connections are gone.
const AFTERMATH: Duration = Duration::from_millis(200);

pub struct Origin {
    /// Without TLS, with TLS and HTTP/1.1, and with TLS and HTTP/2.
    pub addresses: [SocketAddr; 3],
    tls: ServerConfig,
    ports: RefCell<JoinSet<io::Result<()>>>,
    /// Odd while it is dead.
    era: Cell<u32>,
}

impl Origin {
    pub async fn start(pki: &Pki) -> Result<Self> {
        let (cert, key) = (
            CertificateDer::from_pem_file(&pki.origin_cert)?,
            PrivateKeyDer::from_pem_file(&pki.origin_key)?,
        );
        let tls = ServerConfig::builder_with_provider(default_provider().into())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_single_cert(vec![cert], key)?;
        let origin = Self { addresses: free_addresses()?, tls, ports: RefCell::default(), era: Cell::new(0) };
        origin.listen().await?;
        Ok(origin)
    }

    /// Resets every connection, and refuses new ones for a moment.
    pub async fn die_and_return(&self) -> Result<()> {
        self.era.set(self.era.get() + 1);
        drop(self.ports.take());
        sleep(DEAD_FOR).await;
        self.listen().await?;
        sleep(AFTERMATH).await;
        self.era.set(self.era.get() + 1);
        Ok(())
    }

    pub fn deaths(&self) -> u32 {
        self.era.get() / 2
    }

    /// Tells later whether it has been dead at any time since now.
    pub fn watch(&self) -> impl Fn() -> bool {
        let then = self.era.get();
        move || then % 2 == 1 || then != self.era.get()
    }

    async fn listen(&self) -> Result<()> {
        for (address, protocol) in self.addresses.into_iter().zip([None, Some("http/1.1"), Some("h2")]) {
            let tls = protocol.map(|protocol| {
                let mut config = self.tls.clone();
                config.alpn_protocols = vec![protocol.into()];
                Arc::new(config).into()
            });
            let listener = TcpListener::bind(address).await?;
            self.ports.borrow_mut().spawn(accept(listener, tls));
        }
        Ok(())
    }
}

async fn accept(listener: TcpListener, tls: Option<TlsAcceptor>) -> io::Result<()> {
    let mut connections = JoinSet::new();
    loop {
        connections.spawn(serve(listener.accept().await?.0, tls.clone()));
        while connections.try_join_next().is_some() {}
    }
}

async fn serve(tcp: TcpStream, tls: Option<TlsAcceptor>) -> Result<()> {
    tcp.set_nodelay(true)?;
    tcp.set_zero_linger()?;
    let stream: Box<dyn Stream> = match tls {
        Some(tls) => Box::new(tls.accept(tcp).await?),
        None => Box::new(tcp),
    };
    let _ =
        Builder::new(TokioExecutor::new()).serve_connection(TokioIo::new(stream), service_fn(answer)).await;
    Ok(())
}

async fn answer(request: Request<Incoming>) -> Result<Response<BoxBody<Bytes, io::Error>>> {
    let script = Script::of_path(request.uri().path())?;
    let upload = request.into_body().collect().await?.to_bytes();
    let mut first = script.response_body(true);
    let mut response = Response::builder()
        .header(UPLOAD_HASH, blake3::hash(&upload).to_string())
        .header("content-type", if script.is_page { "text/html" } else { "application/octet-stream" });
    if script.states_length {
        response = response.header("content-length", first.len());
    }
    let second = first.split_off(first.len() / 2);
    let second = async move {
        match script.fault {
            Some(Fault::OriginCuts) => {
                sleep(STALL / 10).await;
                return Err(io::Error::other("as planned"));
            }
            Some(Fault::OriginStalls) => sleep(STALL).await,
            _ => {}
        }
        Ok(Frame::data(second))
    };
    Ok(response.body(BodyExt::boxed(StreamBody::new(
        stream::iter([Ok(Frame::data(first))]).chain(stream::once(second)),
    )))?)
}
