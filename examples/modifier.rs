//! Embeds the proxy, and rewrites the pages of one site as they pass.
//!
//! Run it with `cargo run --example modifier`, then try the `curl` line that it prints.

use overt::{ModifierError, Proxy, RequestHead, ResponseHead, Settings};

fn retitle(
    domain: &str,
    request: &RequestHead<'_>,
    response: &ResponseHead<'_>,
    body: Vec<u8>,
) -> Result<Vec<u8>, ModifierError> {
    println!("{} {domain}{} gave {}", request.method(), request.target(), response.status());
    Ok(match String::from_utf8(body) {
        Ok(page) => page.replace("Example Domain", "Rewritten by overt").into_bytes(),
        Err(other_charset) => other_charset.into_bytes(),
    })
}

#[tokio::main]
async fn main() -> Result<(), overt::Error> {
    let settings = Settings::from_yaml("{data_dir: target/example, mitm: {domains: [example.com]}}")?;
    let proxy = Proxy::builder().settings(settings).init_ca().response_modifier(retitle).bind().await?;
    println!("curl -x {} --cacert target/example/ca-cert.pem https://example.com/", proxy.local_addr());
    proxy.run(tokio::signal::ctrl_c()).await;
    Ok(())
}
