//! A kept-alive connection to the detector's API.

use std::path::Path;

use anyhow::Result;
use serde_json::Value;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use super::http1::{self, CREATED, OK};
use super::{step, tls};
use crate::rig::{Server, WATCH_TOKEN};

pub struct Api(TlsStream<TcpStream>);

impl Api {
    pub async fn open(watch: &Server, root: &Path) -> Result<Self> {
        let tcp = step("dialling", TcpStream::connect(watch.address)).await?;
        tcp.set_nodelay(true)?;
        let connector = TlsConnector::from(tls::config(root, b"http/1.1")?);
        step("TLS handshake", connector.connect("localhost".try_into()?, tcp)).await.map(Self)
    }

    pub async fn get(&mut self, path: &str) -> Result<Value> {
        self.ask(
            &format!("GET {path} HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {WATCH_TOKEN}\r\n\r\n"),
            OK,
        )
        .await
    }

    pub async fn post(&mut self, path: &str, body: &str) -> Result<Value> {
        let fields =
            format!("Host: localhost\r\nX-Requested-With: benchmark\r\nContent-Length: {}", body.len());
        self.ask(&format!("POST {path} HTTP/1.1\r\n{fields}\r\n\r\n{body}"), CREATED).await
    }

    async fn ask(&mut self, request: &str, status: u16) -> Result<Value> {
        Ok(serde_json::from_slice(&step("API call", http1::read(&mut self.0, request, status)).await?)?)
    }
}
