//! gRPC between a tonic client and a tonic server, intercepted.

use std::convert::Infallible;

use futures_util::stream::{self, StreamExt};
use hyper_util::rt::TokioIo;
use serde_json::json;
use tokio::net::TcpListener;
use tokio::sync::mpsc;
use tonic::transport::{Endpoint, Server};
use tonic::{Code, Request, Response, Status, Streaming};
use tonic_prost::ProstCodec;
use tower::service_fn;

use crate::kit::{H2Client, H2Origin, Overt, soon};

/// Echoes each message in upper case behind the proxy's mark, and fails at an empty one.
async fn shout(
    request: http::Request<tonic::body::Body>,
) -> Result<http::Response<tonic::body::Body>, Infallible> {
    if request.uri().path() != "/test.Echo/Shout" {
        return Ok(Status::unimplemented("no such method").into_http());
    }
    let method = service_fn(async |call: Request<Streaming<String>>| {
        let mark = call.metadata().get("x-proxied-by").unwrap().to_str().unwrap().to_owned();
        Ok(Response::new(call.into_inner().map(move |message| match message? {
            message if message.is_empty() => Err(Status::data_loss("said nothing")),
            message => Ok(format!("{mark}: {}", message.to_uppercase())),
        })))
    });
    Ok(tonic::server::Grpc::new(ProstCodec::<String, String>::default()).streaming(method, request).await)
}

#[tokio::test(flavor = "multi_thread")]
async fn calls_stream_both_ways_and_end_with_their_status() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let port = listener.local_addr().unwrap().port();
    let incoming = stream::unfold(listener, async |listener| {
        Some((H2Origin::acceptor().accept(listener.accept().await.ok()?.0).await, listener))
    });
    tokio::spawn(Server::builder().serve_with_incoming(service_fn(shout), incoming));

    // A rule for every text must not hold a call back.
    let proxy = Overt::start(json!({"rules": [{"replace": [{"find": "A", "with": "B"}]}]}));
    let mut tls = Some(H2Client::secure(&proxy, port).await);
    let connector =
        service_fn(move |_| std::future::ready(tls.take().map(TokioIo::new).ok_or("dialled twice")));
    let endpoint = Endpoint::from_shared(format!("http://a.test:{port}")).unwrap();
    let mut client = tonic::client::Grpc::new(endpoint.connect_with_connector(connector).await.unwrap());
    let mut call = async |path: &str| {
        let (say, mut said) = mpsc::unbounded_channel::<String>();
        let request = Request::new(stream::poll_fn(move |cx| said.poll_recv(cx)));
        client.ready().await.unwrap();
        let answers =
            client.streaming(request, path.parse().unwrap(), ProstCodec::<String, String>::default());
        soon(answers).await.map(|answers| (say, answers.into_inner()))
    };

    let (say, mut answers) = call("/test.Echo/Shout").await.unwrap();
    for message in ["a".into(), "b".repeat(3 << 20)] {
        say.send(message.clone()).unwrap();
        assert!(soon(answers.message()).await.unwrap() == Some(format!("overt: {}", message.to_uppercase())));
    }
    drop(say);
    assert_eq!(soon(answers.message()).await.unwrap(), None);

    let (say, mut answers) = call("/test.Echo/Shout").await.unwrap();
    say.send(String::new()).unwrap();
    let status = soon(answers.message()).await.unwrap_err();
    assert_eq!((status.code(), status.message()), (Code::DataLoss, "said nothing"));
    assert_eq!(call("/test.Echo/Whisper").await.unwrap_err().code(), Code::Unimplemented);
}
