"""An origin on the usual ports, for a network namespace. It says which port was asked, and through what."""

import ssl
import threading
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from socketserver import ThreadingTCPServer


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        body = f"{self.server.server_address[1]} {self.headers['X-Proxied-By']}"
        self.send_response(200)
        self.send_header("Content-Length", len(body))
        self.end_headers()
        self.wfile.write(body.encode())

    def log_message(self, *_):
        pass


context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
context.load_cert_chain("site.pem")
for port in (80, 8080, 443, 8443):
    server = ThreadingTCPServer(("10.2.0.2", port), Handler)
    if port % 1000 == 443:
        server.socket = context.wrap_socket(server.socket, server_side=True)
    threading.Thread(target=server.serve_forever).start()
Path("ready").touch()
