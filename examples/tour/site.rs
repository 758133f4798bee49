//! A site of one page, in HTTPS.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::sync::Arc;
use std::thread;

use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ServerConfig, ServerConnection, StreamOwned};

use crate::Result;

const PAGE: &str = r#"<ul>
  <li>The library opens on Sundays</li>
  <li class="promoted">One weird trick for your gutters</li>
  <li>Otters are back in the river</li>
</ul>
"#;

/// Serves until the program ends. Returns the port.
pub(crate) fn start(cert: &Path, key: &Path) -> Result<u16> {
    let (chain, key) = (vec![CertificateDer::from_pem_file(cert)?], PrivateKeyDer::from_pem_file(key)?);
    let config = ServerConfig::builder_with_provider(default_provider().into())
        .with_safe_default_protocol_versions()?;
    let config = Arc::new(config.with_no_client_auth().with_single_cert(chain, key)?);
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let port = listener.local_addr()?.port();
    thread::spawn(move || {
        for client in listener.incoming().flatten() {
            let config = config.clone();
            thread::spawn(|| answer(client, config));
        }
    });
    Ok(port)
}

fn answer(client: TcpStream, config: Arc<ServerConfig>) -> Result {
    let mut client = StreamOwned::new(ServerConnection::new(config)?, client);
    BufReader::new(&mut client).lines().map_while(|line| line.ok()).find(String::is_empty);
    let fields = format!("Content-Type: text/html\r\nContent-Length: {}\r\nConnection: close", PAGE.len());
    client.write_all(format!("HTTP/1.1 200 OK\r\n{fields}\r\n\r\n{PAGE}").as_bytes())?;
    client.conn.send_close_notify();
    Ok(client.flush()?)
}
