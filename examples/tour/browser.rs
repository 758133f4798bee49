//! Just enough of a browser to fetch the site's page.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::path::Path;

use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};

use crate::stage::PATIENCE;
use crate::{Result, SITE};

pub(crate) fn direct(port: u16) -> Result<TcpStream> {
    let stream = TcpStream::connect(("127.0.0.1", port))?;
    stream.set_read_timeout(Some(PATIENCE))?;
    Ok(stream)
}

/// A tunnel to the site's `port`, through the proxy at the port `proxy`.
pub(crate) fn through(proxy: u16, port: u16) -> Result<TcpStream> {
    let mut stream = direct(proxy)?;
    stream.write_all(format!("CONNECT {SITE}:{port} HTTP/1.1\r\n\r\n").as_bytes())?;
    BufReader::new(&stream).lines().map_while(|line| line.ok()).find(String::is_empty);
    Ok(stream)
}

/// The page in HTTPS, from a server that `root` vouches for.
pub(crate) fn get(stream: TcpStream, root: &Path) -> Result<String> {
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(root)?)?;
    let config = ClientConfig::builder_with_provider(default_provider().into())
        .with_safe_default_protocol_versions()?;
    let config = config.with_root_certificates(roots).with_no_client_auth();
    get_plain(StreamOwned::new(ClientConnection::new(config.into(), SITE.try_into()?)?, stream))
}

/// The page, in HTTP/1.0 so that it ends with its connection.
pub(crate) fn get_plain(mut stream: impl Read + Write) -> Result<String> {
    stream.write_all(format!("GET / HTTP/1.0\r\nHost: {SITE}\r\nCookie: login=secret\r\n\r\n").as_bytes())?;
    let answer = std::io::read_to_string(stream)?;
    Ok(answer.split_once("\r\n\r\n").ok_or("the site gave no answer")?.1.into())
}
