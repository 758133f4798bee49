"""A connect-tcp client on other people's HTTP/2 and HTTP/3.

Usage: peer.py 2|3 CA_FILE PORT PATH

It sends its bytes and its end right behind the request, and prints each head and what comes back.
"""

import asyncio
import socket
import ssl
import sys

import h2.connection
import h2.events
from aioquic.asyncio import QuicConnectionProtocol, connect
from aioquic.h3.connection import H3Connection
from aioquic.h3.events import HeadersReceived
from aioquic.quic.configuration import QuicConfiguration

VERSION, CA_FILE, PORT, PATH = sys.argv[1:]
ADDRESS = ("127.0.0.1", int(PORT))
PATIENCE = 30
UPLOAD = b"sent before the answer"
REQUEST = [
    (b":method", b"CONNECT"),
    (b":protocol", b"connect-tcp"),
    (b":scheme", b"https"),
    (b":authority", b"a.test"),
    (b":path", PATH.encode()),
    (b"expect", b"100-continue"),
]


def show(headers):
    wanted = (b":status", b"proxy-status")
    print(*(value.decode() for name, value in headers if name in wanted))


def over_http2():
    context = ssl.create_default_context(cafile=CA_FILE)
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    context.set_alpn_protocols(["h2"])
    tcp = socket.create_connection(ADDRESS, PATIENCE)
    tls = context.wrap_socket(tcp, server_hostname="a.test")
    peer, download, has_asked = h2.connection.H2Connection(), b"", False
    peer.initiate_connection()
    while True:
        tls.sendall(peer.data_to_send())
        data = tls.recv(1 << 16)
        assert data, "the connection closed"
        for event in peer.receive_data(data):
            if isinstance(event, h2.events.RemoteSettingsChanged) and not has_asked:
                assert peer.remote_settings.enable_connect_protocol
                peer.send_headers(1, REQUEST)
                peer.send_data(1, UPLOAD, end_stream=True)
                has_asked = True
            elif hasattr(event, "headers"):
                show(event.headers)
            elif isinstance(event, h2.events.DataReceived):
                download += event.data
            elif isinstance(event, h2.events.StreamEnded):
                return download


class Http3(QuicConnectionProtocol):
    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.peer, self.events = H3Connection(self._quic), asyncio.Queue()

    def quic_event_received(self, event):
        for part in self.peer.handle_event(event):
            self.events.put_nowait(part)


async def over_http3():
    settings = QuicConfiguration(
        alpn_protocols=["h3"], server_name="a.test", cafile=CA_FILE
    )
    async with connect(*ADDRESS, configuration=settings, create_protocol=Http3) as quic:
        quic.peer.send_headers(0, REQUEST)
        quic.peer.send_data(0, UPLOAD, end_stream=True)
        quic.transmit()
        download = b""
        while True:
            event = await asyncio.wait_for(quic.events.get(), PATIENCE)
            if isinstance(event, HeadersReceived):
                show(event.headers)
            else:
                download += event.data
            if event.stream_ended:
                return download


print((over_http2() if VERSION == "2" else asyncio.run(over_http3())).decode())
