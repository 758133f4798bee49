//! One end of a connection, which shows exactly the bytes that cross it.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustls::{ClientConfig, ClientConnection, Connection, ServerConfig, ServerConnection, Stream};

use super::PATIENCE;

pub(crate) struct Wire {
    pub(crate) tcp: TcpStream,
    pub(crate) tls: Option<Connection>,
    unread: Vec<u8>,
}

/// A head, in which each byte is one character, and the content of its body.
#[derive(Clone, Debug)]
pub(crate) struct Message {
    pub(crate) head: String,
    pub(crate) body: Vec<u8>,
    pub(crate) trailers: String,
}

impl Message {
    pub(crate) fn status(&self) -> u16 {
        self.head[9..12].parse().unwrap()
    }

    pub(crate) fn field(&self, name: &str) -> Option<&str> {
        let mut fields = self.head.lines().skip(1).filter_map(|line| line.split_once(':'));
        fields.find(|(found, _)| found.eq_ignore_ascii_case(name)).map(|(_, value)| value.trim())
    }

    pub(crate) fn text(&self) -> &str {
        str::from_utf8(&self.body).unwrap()
    }

    #[track_caller]
    pub(crate) fn json(&self) -> serde_json::Value {
        self.text().parse().unwrap()
    }

    pub(crate) fn bytes(&self) -> Vec<u8> {
        [self.head.as_bytes(), &self.body].concat()
    }

    /// The status, and the error in `Proxy-Status`.
    pub(crate) fn refusal(&self) -> (u16, &str) {
        let error = self.field("proxy-status").and_then(|value| value.strip_prefix("overt; error="));
        (self.status(), error.unwrap_or_default().split(';').next().unwrap())
    }
}

impl Wire {
    pub(crate) fn new(tcp: TcpStream) -> Self {
        tcp.set_read_timeout(Some(PATIENCE)).unwrap();
        tcp.set_write_timeout(Some(PATIENCE)).unwrap();
        tcp.set_nodelay(true).unwrap();
        Self { tcp, tls: None, unread: Vec::new() }
    }

    /// A connection from `source`, which is another of the loopback addresses that Linux has.
    #[cfg(target_os = "linux")]
    pub(crate) fn dial_from(source: &str, address: SocketAddr) -> Self {
        let socket = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
        socket.bind(&SocketAddr::new(source.parse().unwrap(), 0).into()).unwrap();
        socket.connect(&address.into()).unwrap();
        Self::new(socket.into())
    }

    pub(crate) fn secure(self, name: &str, config: ClientConfig) -> io::Result<Self> {
        self.handshake(
            ClientConnection::new(Arc::new(config), name.to_owned().try_into().unwrap()).unwrap().into(),
        )
    }

    pub(crate) fn accept(self, config: Arc<ServerConfig>) -> io::Result<Self> {
        self.handshake(ServerConnection::new(config).unwrap().into())
    }

    fn handshake(mut self, mut tls: Connection) -> io::Result<Self> {
        while tls.is_handshaking() {
            tls.complete_io(&mut self.tcp)?;
        }
        Ok(Self { tls: Some(tls), ..self })
    }

    /// The peer's own certificate.
    pub(crate) fn leaf(&self) -> Vec<u8> {
        self.tls.as_ref().unwrap().peer_certificates().unwrap()[0].to_vec()
    }

    pub(crate) fn try_send(&mut self, bytes: &[u8]) -> io::Result<()> {
        let Some(tls) = &mut self.tls else { return self.tcp.write_all(bytes) };
        for piece in bytes.chunks(1 << 14) {
            tls.writer().write_all(piece)?;
            while tls.wants_write() {
                tls.write_tls(&mut self.tcp)?;
            }
        }
        Ok(())
    }

    #[track_caller]
    pub(crate) fn send(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.try_send(bytes.as_ref()).unwrap();
        self
    }

    /// Shows that bytes cross to `other` and back.
    #[track_caller]
    pub(crate) fn talks_with(&mut self, other: &mut Self) {
        self.send("\0ping");
        assert_eq!(other.take(5), b"\0ping");
        other.send("\0pong");
        assert_eq!(self.take(5), b"\0pong");
    }

    /// Sends until the peer takes no more, as it must within the tens of MiB that the kernel buffers.
    #[track_caller]
    pub(crate) fn flood(&mut self) {
        self.tcp.set_write_timeout(Some(Duration::from_millis(500))).unwrap();
        assert!((0..256).any(|_| self.try_send(&vec![0; 1 << 20]).is_err()), "nothing held the sender back");
    }

    /// Ends this direction cleanly.
    pub(crate) fn finish(&mut self) {
        if let Some(tls) = &mut self.tls {
            tls.send_close_notify();
            tls.write_tls(&mut self.tcp).unwrap();
        }
        self.tcp.shutdown(Shutdown::Write).unwrap();
    }

    /// Relays between this and `far`, until either ends.
    pub(crate) fn splice(mut self, mut far: TcpStream) {
        // TLS cannot be read and written from two threads, so one thread takes turns.
        for tcp in [&self.tcp, &far] {
            tcp.set_read_timeout(Some(Duration::from_millis(2))).unwrap();
        }
        let (began, mut piece) = (Instant::now(), [0; 1 << 14]);
        let mut turn = || -> io::Result<()> {
            far.write_all(&std::mem::take(&mut self.unread))?;
            let arrived = |read| match read {
                Ok(0) => Err(ErrorKind::UnexpectedEof.into()),
                Err(error) if io::Error::kind(&error) == ErrorKind::WouldBlock => Ok(0),
                read => read,
            };
            let count = arrived(self.read(&mut piece))?;
            far.write_all(&piece[..count])?;
            let count = arrived(far.read(&mut piece))?;
            self.try_send(&piece[..count])
        };
        while began.elapsed() < PATIENCE && turn().is_ok() {}
    }

    pub(crate) fn reset(self) {
        socket2::SockRef::from(&self.tcp).set_linger(Some(Duration::ZERO)).unwrap();
    }

    fn read(&mut self, piece: &mut [u8]) -> io::Result<usize> {
        match &mut self.tls {
            None => self.tcp.read(piece),
            Some(Connection::Client(tls)) => Stream::new(tls, &mut self.tcp).read(piece),
            Some(Connection::Server(tls)) => Stream::new(tls, &mut self.tcp).read(piece),
        }
    }

    fn fill(&mut self) -> io::Result<usize> {
        let mut piece = [0; 1 << 14];
        let count = self.read(&mut piece);
        // A wait that runs out must never pass for the end that a test expects.
        assert!(!matches!(&count, Err(error) if error.kind() == ErrorKind::WouldBlock), "nothing came");
        self.unread.extend(&piece[..*count.as_ref().unwrap_or(&0)]);
        count
    }

    /// Whether more comes, and not the connection's end.
    pub(crate) fn has_more(&mut self) -> bool {
        !self.unread.is_empty() || self.fill().is_ok_and(|count| count > 0)
    }

    #[track_caller]
    pub(crate) fn take(&mut self, count: usize) -> Vec<u8> {
        while self.unread.len() < count {
            assert_ne!(self.fill().unwrap(), 0, "closed after {:?}", self.unread.escape_ascii().to_string());
        }
        self.unread.drain(..count).collect()
    }

    /// Reads through `mark`.
    #[track_caller]
    pub(crate) fn until(&mut self, mark: &str) -> String {
        let mut text = String::new();
        while !text.ends_with(mark) {
            text.push(self.take(1)[0].into());
        }
        text
    }

    /// Everything up to the end, and the error if the end was not clean.
    pub(crate) fn rest(&mut self) -> (Vec<u8>, Option<ErrorKind>) {
        let end = std::iter::repeat_with(|| self.fill()).find(|read| !matches!(read, Ok(1..))).unwrap();
        (std::mem::take(&mut self.unread), end.err().map(|error| error.kind()))
    }

    #[track_caller]
    pub(crate) fn head(&mut self) -> Message {
        Message { head: self.until("\r\n\r\n"), body: Vec::new(), trailers: String::new() }
    }

    /// A head, with its body if that is counted or chunked.
    #[track_caller]
    pub(crate) fn message(&mut self) -> Message {
        let mut message = self.head();
        if let Some(length) = message.field("content-length") {
            message.body = self.take(length.parse().unwrap());
        } else if message.field("transfer-encoding").is_some() {
            while let size @ 1.. = usize::from_str_radix(self.until("\r\n").trim(), 16).unwrap() {
                message.body.extend(&self.take(size + 2)[..size]);
            }
            message.trailers =
                std::iter::repeat_with(|| self.until("\r\n")).take_while(|line| line != "\r\n").collect();
        }
        message
    }
}
