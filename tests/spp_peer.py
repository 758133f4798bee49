"""An SPP client written from docs/spp-format.md alone: `vectors PAGE`, or `fetch SUITE ROOT_PEM SERVER [PROXY...]`."""

import hmac
import io
import json
import os
import re
import socket
import sys
from hashlib import sha256
from ipaddress import ip_address
from pathlib import Path

from blake3 import blake3
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, x25519
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

VERSION = b"\x06\x66"
BLAKE3, SHA256 = b"\xff\x02", b"\xff\x01"
SUITES = {"aes128-blake3": BLAKE3, "aes128-sha256": SHA256}
CHANGE_CIPHER_SPEC, ALERT, HANDSHAKE, DATA = 20, 21, 22, 23
CLIENT_HELLO, SERVER_HELLO, CERTIFICATE, SERVER_KEY_EXCHANGE, SERVER_HELLO_DONE = (
    1,
    2,
    11,
    12,
    14,
)
CLIENT_KEY_EXCHANGE, FINISHED, KEY_MATERIAL = 16, 20, 40
CLIENT, SERVER = 1, 2
UP, DOWN = 0, 1
SLICES = {
    1: b"request-headers",
    2: b"request-body",
    3: b"response-headers",
    4: b"response-body",
}
REQUEST_HEADERS, REQUEST_BODY, RESPONSE_HEADERS, RESPONSE_BODY = SLICES


def check(condition, problem):
    if not condition:
        sys.exit(f"spp_peer: {problem}")


def vec(width, data):
    return len(data).to_bytes(width) + bytes(data)


def take(stream, count):
    data = stream.read(count)
    check(len(data) == count, "cut short")
    return data


def take_vec(stream, width):
    return take(stream, int.from_bytes(take(stream, width)))


def prf(secret, label, seed, *sizes):
    seed = chain = label.encode() + seed
    output = b""
    while len(output) < sum(sizes):
        chain = hmac.digest(secret, chain, "sha256")
        output += hmac.digest(secret, chain + seed, "sha256")
    stream = io.BytesIO(output)
    parts = [stream.read(size) for size in sizes]
    return parts if len(parts) > 1 else parts[0]


def record(kind, slice_id, body):
    return bytes([kind]) + VERSION + len(body).to_bytes(2) + bytes([slice_id]) + body


def proxy_list(slices, entries, suites):
    names = b"".join(bytes([i]) + vec(1, purpose) for i, purpose in slices.items())
    route = b"".join(
        vec(2, at.encode()) + bytes([i]) + vec(1, read) + vec(1, write)
        for at, i, read, write in entries
    )
    return vec(2, names) + vec(2, route) + vec(1, suites)


def wrap_key(shared, sender, recipient, session_hash):
    return prf(
        shared, "spp key material", bytes([sender, recipient]) + session_hash, 16
    )


def seal_material(key, material, read, write):
    granted = (
        bytes([i]) + vec(1, r) + vec(1, w if i in write else b"")
        for i, (r, w) in material.items()
        if i in read
    )
    return AESGCM(key).encrypt(bytes(12), b"".join(granted), None)


def open_material(key, sealed):
    stream = io.BytesIO(AESGCM(key).decrypt(bytes(12), sealed, None))
    material = {}
    for i in SLICES:
        check(take(stream, 1)[0] == i, "key material out of order")
        material[i] = take_vec(stream, 1), take_vec(stream, 1)
        check(
            [len(part) for part in material[i]] == [32, 32],
            "key material of the wrong size",
        )
    check(not stream.read(), "too much key material")
    return material


class Direction:
    def __init__(self, suite, way, master, session_hash, ours, theirs):
        self.suite, self.way, self.sequence = suite, way, 0
        self.end = prf(master, "spp end keys", session_hash, 32, 32)[way]
        self.cipher, self.read, self.write = {}, {}, {}
        for i in ours:
            read, write = (
                (int.from_bytes(a) ^ int.from_bytes(b)).to_bytes(32)
                for a, b in zip(ours[i], theirs[i], strict=True)
            )
            seed = bytes([i]) + session_hash
            self.cipher[i], self.read[i] = prf(
                read, "spp read keys", seed, 16, 16, 32, 32
            )[way::2]
            self.write[i] = prf(write, "spp write keys", seed, 32, 32)[way]

    def mac(self, key, data):
        return (
            blake3(data, key=key).digest()
            if self.suite == BLAKE3
            else hmac.digest(key, data, "sha256")
        )[:16]

    def next_place(self, kind, i):
        self.sequence += 1
        return (
            bytes([self.way])
            + (self.sequence - 1).to_bytes(8)
            + bytes([kind])
            + VERSION
            + bytes([i])
        )

    def gist(self, content):
        return len(content).to_bytes(2) + (
            blake3(content).digest() if self.suite == BLAKE3 else content
        )

    def end_macs(self, place, gist):
        return self.mac(self.end, b"\x01" + place) + self.mac(
            self.end, b"\x02" + place + gist
        )

    def slice_macs(self, i, covered):
        return self.mac(self.read[i], b"\x03" + covered) + self.mac(
            self.write[i], b"\x04" + covered
        )

    def ctr(self, i, nonce, data):
        return (
            Cipher(algorithms.AES(self.cipher[i]), modes.CTR(nonce + bytes(4)))
            .encryptor()
            .update(data)
        )

    def seal(self, i, content, nonce):
        place, gist = self.next_place(DATA, i), self.gist(content)
        ends = self.end_macs(place, gist)
        macs = self.slice_macs(i, place + nonce + ends + gist) + ends
        return record(DATA, i, nonce + self.ctr(i, nonce, content + macs))

    def open(self, i, body):
        check(len(body) >= 76, "a short record")
        nonce = body[:12]
        plain = self.ctr(i, nonce, body[12:])
        content, macs, ends = plain[:-64], plain[-64:-32], plain[-32:]
        place, gist = self.next_place(DATA, i), self.gist(content)
        check(
            macs == self.slice_macs(i, place + nonce + ends + gist),
            "a bad read_mac or write_mac",
        )
        expected = self.end_macs(place, gist)
        check(ends[:16] == expected[:16], "a bad place_mac")
        return content, ends != expected

    def close(self):
        return b"\x01\x00" + self.mac(self.end, b"\x05" + self.next_place(ALERT, 0))


class Wire:
    def __init__(self, connection):
        self.send, self.stream = connection.sendall, connection.makefile("rb")
        self.transcript, self.pending = sha256(), b""

    def next_record(self):
        header = take(self.stream, 6)
        check(header[1:3] == VERSION, "not SPP")
        kind, i, body = (
            header[0],
            header[5],
            take(self.stream, int.from_bytes(header[3:5])),
        )
        check(
            kind != ALERT or body[:1] != b"\x02",
            f"an alert with cause, reporter and culprit {list(body[1:])}",
        )
        return kind, i, body

    def read(self, count):
        while len(self.pending) < count:
            kind, i, body = self.next_record()
            check((kind, i) == (HANDSHAKE, 0) and body, "a record out of place")
            self.pending += body
        data, self.pending = self.pending[:count], self.pending[count:]
        return data

    def say(self, kind, body):
        message = bytes([kind]) + vec(3, body)
        self.transcript.update(message)
        self.send(record(HANDSHAKE, 0, message))

    def hear(self, kind):
        check(self.read(1)[0] == kind, f"expected handshake message {kind}")
        body = take_vec(self, 3)
        self.transcript.update(bytes([kind]) + vec(3, body))
        return body


def verified_key(wire, root, entry, context, listing):
    address, party, _, _ = entry
    chain = io.BytesIO(take_vec(io.BytesIO(wire.hear(CERTIFICATE)), 3))
    certificate = x509.load_der_x509_certificate(take_vec(chain, 3))
    certificate.verify_directly_issued_by(root)
    names = certificate.extensions.get_extension_for_class(
        x509.SubjectAlternativeName
    ).value
    host = ip_address(address.rpartition(":")[0])
    check(
        host in names.get_values_for_type(x509.IPAddress),
        f"the certificate does not cover {address}",
    )

    exchange = io.BytesIO(wire.hear(SERVER_KEY_EXCHANGE))
    prefix, key, supported = (
        take(exchange, 3),
        take_vec(exchange, 1),
        take_vec(exchange, 1),
    )
    scheme, signature = take(exchange, 2), take_vec(exchange, 2)
    check(
        prefix == bytes([party]) + b"\x00\x1d" and not exchange.read(),
        f"a bad share from {address}",
    )
    check(scheme == b"\x04\x03", "only ECDSA P-256 is supported")
    share = prefix + vec(1, key) + vec(1, supported)
    signed = (
        b"\x20" * 64 + b"SPP key exchange\x00" + VERSION + context + share + listing
    )
    certificate.public_key().verify(signature, signed, ec.ECDSA(hashes.SHA256()))
    check(not wire.hear(SERVER_HELLO_DONE), "ServerHelloDone is not empty")
    return x25519.X25519PublicKey.from_public_bytes(key)


def handshake(wire, suite, root, entries):
    random, listing = os.urandom(32), proxy_list(SLICES, entries, suite)
    extensions = b"\xff\x06" + vec(2, listing)
    wire.say(
        CLIENT_HELLO,
        VERSION
        + random
        + vec(1, b"")
        + vec(2, suite)
        + vec(1, b"\x00")
        + vec(2, extensions),
    )
    hello = wire.hear(SERVER_HELLO)
    check(
        hello[:2] == VERSION and hello[34:] == b"\x00" + suite + b"\x00",
        "a bad ServerHello",
    )

    secret, context = x25519.X25519PrivateKey.generate(), suite + random + hello[2:34]
    shared = {
        e[1]: secret.exchange(verified_key(wire, root, e, context, listing))
        for e in reversed(entries)
    }
    wire.say(CLIENT_KEY_EXCHANGE, vec(1, secret.public_key().public_bytes_raw()))
    session_hash = wire.transcript.digest()
    master = prf(shared[SERVER], "spp master secret", session_hash, 48)

    ours = {i: (os.urandom(32), os.urandom(32)) for i in SLICES}
    for _, party, read, write in entries:
        rights = (SLICES, SLICES) if party == SERVER else (read, write)
        key = wrap_key(shared[party], CLIENT, party, session_hash)
        wire.say(KEY_MATERIAL, bytes([party]) + seal_material(key, ours, *rights))
    wire.send(record(CHANGE_CIPHER_SPEC, 0, b"\x01"))
    wire.say(FINISHED, prf(master, "client finished", wire.transcript.digest(), 32))

    for party in [*(entry[1] for entry in entries[:-1]), CLIENT]:
        sealed = wire.hear(KEY_MATERIAL)
        check(sealed[0] == party, "key material for the wrong party")
    theirs = open_material(
        wrap_key(shared[SERVER], SERVER, CLIENT, session_hash), sealed[1:]
    )
    check(
        not wire.pending and wire.next_record() == (CHANGE_CIPHER_SPEC, 0, b"\x01"),
        "no ChangeCipherSpec",
    )
    finished = prf(master, "server finished", wire.transcript.digest(), 32)
    check(wire.hear(FINISHED) == finished and not wire.pending, "a bad Finished")
    return [
        Direction(suite, way, master, session_hash, ours, theirs) for way in (UP, DOWN)
    ]


def response(wire, down, writable):
    head, parts, modified = b"", [], False
    while True:
        kind, i, body = wire.next_record()
        check(
            kind == DATA and i in (RESPONSE_HEADERS, RESPONSE_BODY),
            "a record out of place",
        )
        content, changed = down.open(i, body)
        check(not changed or (writable and i == RESPONSE_BODY), "a bad content_mac")
        modified |= changed
        if i == RESPONSE_HEADERS and parts:
            check(content.endswith(b"\r\n"), "bad trailers")
            break
        check(
            (i == RESPONSE_BODY) == head.endswith(b"\r\n\r\n"), "a slice out of order"
        )
        if i == RESPONSE_BODY:
            parts.append(content)
        else:
            head += content
            if head.endswith(b"\r\n\r\n") and head[9:10] == b"1":
                check(head[9:12] != b"101", "a 101")
                head = b""
    content, length = (
        b"".join(parts),
        re.search(rb"(?i)\r\ncontent-length:\s*(\d+)", head),
    )
    check(
        writable or not length or int(length[1]) == len(content),
        "a false Content-Length",
    )
    return {"status": int(head[9:12]), "body": content.decode(), "modified": modified}


def fetch(suite, root_pem, server, *proxies):
    root = x509.load_pem_x509_certificate(Path(root_pem).read_bytes())
    entries = [
        (at, i, [REQUEST_HEADERS, RESPONSE_BODY], [RESPONSE_BODY])
        for i, at in enumerate(proxies, 3)
    ]
    entries.append((server, SERVER, [], []))
    host, _, port = entries[0][0].rpartition(":")
    with socket.create_connection((host, int(port)), timeout=20) as connection:
        wire = Wire(connection)
        up, down = handshake(wire, SUITES[suite], root, entries)
        head = b"GET / HTTP/1.1\r\nHost: a.test\r\n\r\n"
        for i, content in (
            (REQUEST_HEADERS, head),
            (REQUEST_BODY, b""),
            (REQUEST_HEADERS, b"\r\n"),
        ):
            wire.send(up.seal(i, content, os.urandom(12)))
        result = response(wire, down, bool(proxies))
        wire.send(record(ALERT, 0, up.close()))
        check(wire.next_record() == (ALERT, 0, down.close()), "a bad close")
    print(json.dumps(result))


def vectors(page):
    def count_from(x):
        return bytes(range(x, x + 32))

    shared, session_hash = count_from(0x00), count_from(0x20)
    ours, theirs = (
        {1: (count_from(0x40), count_from(0x60))},
        {1: (count_from(0x81), count_from(0xA2))},
    )
    entries = [("p1.test:1", 3, [1], [1]), ("server.test:1", SERVER, [], [])]
    master, wrap = (
        prf(shared, "spp master secret", session_hash, 48),
        wrap_key(shared, CLIENT, 3, session_hash),
    )
    computed = {
        "proxy_list": proxy_list({1: b"a", 2: b"b"}, entries, BLAKE3 + SHA256),
        "master": master,
        "client_finished": prf(master, "client finished", count_from(0xC0), 32),
        "wrap_1_to_3": wrap,
        "material_1_to_3": seal_material(wrap, ours, [1], [1]),
    }
    for name, way in ("up", UP), ("down", DOWN):
        keys = Direction(BLAKE3, way, master, session_hash, ours, theirs)
        computed |= {f"end_{name}": keys.end, f"cipher_{name}": keys.cipher[1]}
        computed |= {f"read_{name}": keys.read[1], f"write_{name}": keys.write[1]}
    for name, suite in ("blake3", BLAKE3), ("sha256", SHA256):
        up = Direction(suite, UP, master, session_hash, ours, theirs)
        computed[f"record_{name}"] = up.seal(1, b"hello", count_from(0xE0)[:12])
        computed[f"close_{name}"] = record(ALERT, 0, up.close())

    block = (
        Path(page).read_text(encoding="utf-8").split("```vectors\n")[1].split("```")[0]
    )
    stated = dict(
        map(str.strip, line.split("="))
        for line in re.sub(r"\n +", "", block).splitlines()
    )
    check(
        stated.keys() == computed.keys(),
        f"missing or unknown vectors: {sorted(stated.keys() ^ computed.keys())}",
    )
    for name, value in computed.items():
        check(
            value.hex() == stated[name],
            f"{name} is {value.hex()}, but the page has {stated[name]}",
        )
    print(len(stated))


if __name__ == "__main__":
    {"vectors": vectors, "fetch": fetch}[sys.argv[1]](*sys.argv[2:])
