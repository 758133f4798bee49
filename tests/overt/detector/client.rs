//! A client of the test hosts that is not the probe, and records its own frames and keys.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::{Arc, Mutex};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use rustls::{ClientConnection, StreamOwned};
use serde_json::{Value, json};

use super::middlebox::BOX_CA;
use super::server::Test;
use crate::kit::{PATIENCE, ROOT, client_builder, roots};

const SOME_TIME: &str = "2026-01-31T13:00:00.5+01:00";

pub(super) struct Client {
    tls: StreamOwned<ClientConnection, Recording>,
    keys: Arc<Keys>,
    number: u8,
    host: String,
    pub(super) answer: String,
}

struct Recording {
    tcp: TcpStream,
    frames: Vec<(bool, Vec<u8>)>,
}

#[derive(Debug, Default)]
struct Keys(Mutex<String>);

impl Client {
    /// Sends its hello to `address`, over IPv4 whatever the subtest. It offers both versions.
    pub(super) fn greet(test: &Test<'_>, number: u8, address: SocketAddr) -> Self {
        let (keys, host) = (Arc::new(Keys::default()), test.host(number));
        let mut config =
            client_builder().with_root_certificates(roots(&[&ROOT.cert, &BOX_CA.cert])).with_no_client_auth();
        config.key_log = keys.clone();
        let tcp = TcpStream::connect(address).unwrap();
        tcp.set_read_timeout(Some(PATIENCE)).unwrap();
        let connection = ClientConnection::new(config.into(), host.clone().try_into().unwrap()).unwrap();
        let mut tls = StreamOwned::new(connection, Recording { tcp, frames: Vec::new() });
        tls.conn.write_tls(&mut tls.sock).unwrap();
        Self { tls, keys, number, host, answer: String::new() }
    }

    /// A whole visit, straight to the server.
    pub(super) fn visit(test: &Test<'_>, number: u8) -> Self {
        Self::greet(test, number, test.server.0.address).ask("")
    }

    /// Ends the handshake, by which time the server has looked its test up.
    pub(super) fn shake(mut self) -> Self {
        self.tls.conn.complete_io(&mut self.tls.sock).unwrap();
        self
    }

    /// Reads to the close, by which time the server has stored its capture.
    pub(super) fn ask(mut self, fields: &str) -> Self {
        self.tls
            .write_all(format!("GET / HTTP/1.1\r\nHost: {}\r\n{fields}\r\n", self.host).as_bytes())
            .unwrap();
        self.tls.read_to_string(&mut self.answer).unwrap();
        self
    }

    pub(super) fn seen(&self) -> Value {
        self.answer.split_once("\r\n\r\n").unwrap().1.parse().unwrap()
    }

    pub(super) fn random(&self) -> Vec<u8> {
        self.tls.sock.frames[0].1[11..43].into()
    }

    pub(super) fn result(&self) -> Value {
        let frame = |(is_read, data): &(bool, Vec<u8>)| json!({"time": SOME_TIME, "is_read": is_read, "data": BASE64_STANDARD.encode(data)});
        let version = self.tls.conn.protocol_version().map_or(0, u16::from);
        json!({
            "begin_time": SOME_TIME, "end_time": SOME_TIME,
            "max_tls_version": if self.number < 3 { 771 } else { 772 }, "is_ipv6": self.number.is_multiple_of(2),
            "actual_tls_version": version, "has_failed": version == 0,
            "frames": self.tls.sock.frames.iter().map(frame).collect::<Vec<_>>(), "key_log": *self.keys.0.lock().unwrap(),
        })
    }
}

impl Read for Recording {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.tcp.read(buffer).inspect(|count| self.frames.push((true, buffer[..*count].into())))
    }
}

impl Write for Recording {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.tcp.write(data).inspect(|count| self.frames.push((false, data[..*count].into())))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl rustls::KeyLog for Keys {
    fn log(&self, label: &str, random: &[u8], secret: &[u8]) {
        *self.0.lock().unwrap() += &format!("{label} {} {}\n", hex::encode(random), hex::encode(secret));
    }
}
