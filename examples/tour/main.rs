//! A tour of overt, on loopback alone: `cargo run --example tour`
//!
//! It shows each command that it runs, and fails if anything turns out otherwise than it says.

mod browser;
mod site;
mod stage;

use stage::Stage;

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

const SITE: &str = "news.localhost";
const RULES: &str = "rules: [{name: promoted, remove_elements: [li.promoted]}]";

fn main() -> Result {
    let mut stage = Stage::new()?;
    for name in ["news", "filter"] {
        let made = rcgen::generate_simple_self_signed([format!("{name}.localhost")])?;
        std::fs::write(stage.path(&format!("{name}.pem")), made.cert.pem())?;
        std::fs::write(stage.path(&format!("{name}.key")), made.signing_key.serialize_pem())?;
    }

    println!("1. A small site, with a promoted post.");
    let port = site::start(&stage.path("news.pem"), &stage.path("news.key"))?;
    show(&browser::get(browser::direct(port)?, &stage.path("news.pem"))?, true)?;

    println!("2. The same page through the proxy, which may read this one site and has one rule.\n");
    let listen = "listen: 127.0.0.1:0";
    stage.write("overt.yml", &[listen, "upstream: {extra_roots: [news.pem]}", RULES])?;
    let proxy = stage.start(&format!("--init --intercept {SITE}"))?;
    show(&browser::get(browser::through(proxy, port)?, &stage.path("ca-cert.pem"))?, false)?;

    println!("3. The detector. Its probe goes straight, and then through a proxy that reads everything.\n");
    stage.write("watch.yml", &["watch: {listen: ['127.0.0.1:0']}"])?;
    let watch = stage.start("watch --init -c watch.yml")?;
    let probe = format!("probe https://localhost:{watch} --ca watch-root.pem --connect 127.0.0.1");
    stage.run(&probe, 0)?;
    stage.write(
        "nosy.yml",
        &[listen, "upstream: {extra_roots: [watch-root.pem]}", "stats: {enabled: false}"],
    )?;
    let nosy = stage.start("-c nosy.yml --intercept-all")?;
    stage.run(&format!("{probe} --proxy http://127.0.0.1:{nosy}"), 1)?;

    println!(
        "4. SPP. Both ends let a middlebox change the page and no more, and nobody trusts a CA of its own.\n"
    );
    stage.write("rules.yml", &[RULES])?;
    let common = "--listen 127.0.0.1:0 --ca news.pem --ca filter.pem";
    let server = stage.start(&format!(
        "spp server {common} --cert news.pem --key news.key --origin https://{SITE}:{port} \
         --allow filter.localhost,write=response-body"
    ))?;
    let middlebox = stage.start(&format!(
        "spp proxy {common} --cert filter.pem --key filter.key -c rules.yml --log-records seen"
    ))?;
    let client = stage.start(&format!(
        "spp client {common} --server {SITE}:{server} --via filter.localhost:{middlebox},write=response-body"
    ))?;
    show(&browser::get_plain(browser::direct(client)?)?, false)?;

    println!("   Of the request, with its cookie, the middlebox saw this:\n");
    let seen = stage.await_line("seen", "request-headers")?;
    let seen: serde_json::Value = serde_json::from_str(&seen)?;
    println!("     slice {}, access {}, data {}", seen["slice"], seen["access"], seen["data"]);
    seen["data"].is_null().then_some(()).ok_or("the middlebox could read the request".into())
}

fn show(page: &str, is_promoted: bool) -> Result {
    println!();
    page.lines().filter(|line| !line.trim().is_empty()).for_each(|line| println!("     {line}"));
    println!();
    let is_as_said = page.ends_with("</ul>\n") && page.contains("promoted") == is_promoted;
    is_as_said.then_some(()).ok_or("that is not the page that was expected".into())
}
