//! However bytes are split, they mean the same messages, and what overt sends on means those again.
#![no_main]

use overt_fuzz::{source, written};
use overt_http::{BodySink, BodySource, Frame, Responder, h1};

const WHOLE: usize = 4096;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let piece = 1 + input.len() % 7;
    for relay in [requests, response] {
        let (messages, sent) = relay(input, WHOLE);
        assert_eq!(messages, relay(input, piece).0);
        assert_eq!(messages, relay(&sent, WHOLE).0);
    }
});

/// A method and a target, or a status; then a body.
type Message = (Vec<u8>, Vec<u8>);

/// The requests that cross whole, and all that the origin is sent.
fn requests(input: &[u8], piece: usize) -> (Vec<Message>, Vec<u8>) {
    written(async |origin| {
        let (mut client, mut messages) = (source(input, piece), Vec::new());
        while h1::await_request(&mut client.reader()).await.unwrap() {
            let Ok(mut request) = h1::read_request(&mut client.reader()).await else { break };
            // As the proxy does for an HTTP/1.0 client.
            request.head.fields.set("Host", "a");
            let (mut upload, _) = h1::send_request(origin, &request.head);
            let Some(body) = carry(&mut request.split(&mut client).0, &mut upload).await else { break };
            messages
                .push(([request.head.method.as_str().as_bytes(), &request.head.target].join(&b' '), body));
        }
        messages
    })
}

/// The response, if it crosses whole, and all that the client is sent.
fn response(input: &[u8], piece: usize) -> (Vec<Message>, Vec<u8>) {
    written(async |client| {
        let mut asking = source(b"GET / HTTP/1.1\r\nHost: a\r\n\r\n", WHOLE);
        let (request, mut origin) =
            (h1::read_request(&mut asking.reader()).await.unwrap(), source(input, piece));
        let ((_, mut response), (_, mut responder)) =
            (h1::send_request(&mut origin, &request.head), request.split(client));
        let Ok(head) = response.final_head().await else { return Vec::new() };
        let status = head.status.as_str().into();
        responder.start(head);
        carry(&mut response, &mut responder).await.map(|body| (status, body)).into_iter().collect()
    })
}

async fn carry(from: &mut impl BodySource, to: &mut impl BodySink) -> Option<Vec<u8>> {
    let mut body = Vec::new();
    loop {
        let Some(frame) = from.next().ok()? else {
            to.flush().await.unwrap();
            from.fill().await.ok()?;
            continue;
        };
        let Frame::Data(data) = frame else {
            to.send(frame).await.unwrap();
            to.flush().await.unwrap();
            return Some(body);
        };
        body.extend(data);
        to.send(frame).await.unwrap();
    }
}
