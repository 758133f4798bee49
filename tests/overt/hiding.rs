//! Element hiding: which pages get a style, and what it holds. `tools` has Chromium's view of it.

use serde_json::json;

use crate::kit::{HTML, Origin, Overt, Way, answer};

const HIDDEN: &str = "{display:none!important}";

#[test]
fn a_page_gets_the_selectors_for_its_site_less_the_exceptions() {
    let many: String = (0..2000).map(|number| format!("##.filler{number}\n")).collect();
    let list = format!(
        "A.TEST##.ad\nb.test##.other\n###promo\n##.x\n#@#.x\n##.spared\na.test#@#.spared\n{many}##.present > i\n##.absent"
    );
    let proxy = Overt::with_lists(&[("list", &list)], json!({}));
    let page = proxy.relay("/", "", answer(HTML, b"<title>t</title><p class='x present spared'>"));
    let (before, after) = page.text().split_once("<style>").unwrap();
    let (sheet, after) = after.split_once("</style>").unwrap();
    assert_eq!((before, after), ("<title>t</title>", "<p class='x present spared'>"));
    let selectors: Vec<_> =
        sheet.split_terminator(HIDDEN).filter(|selector| !selector.contains("filler")).collect();
    assert_eq!(selectors, ["#promo", ".ad", ".present > i"]);
}

#[test]
fn what_is_no_page_or_has_nothing_to_hide_is_left_alone() {
    let list = "a.test##.ad\n##.all\n@@/spared$generichide\na.test#@#.all\n@@||shown.test^$elemhide";
    let proxy = Overt::with_lists(&[("list", list)], json!({"allowlist": ["ok.test"]}));
    for (fields, sent) in [
        ("", answer(HTML, b"{\"json\": \"<p>\"}")),
        ("", answer("Content-Type: text/plain\r\n", b"<p class=ad>")),
        ("", answer(HTML, b"<?xml version='1.0'?><rss/>")),
        ("", answer(&format!("{HTML}Content-Disposition: attachment\r\n"), b"<html>")),
        ("X-Requested-With: XMLHttpRequest\r\n", answer(HTML, b"<tr>")),
        ("Sec-Fetch-Dest: empty\r\n", answer(HTML, b"<li class=ad>")),
    ] {
        assert_eq!(proxy.relay("/", fields, sent.clone()).bytes(), sent);
    }
    let endless = Origin::answering(Way::Plain, format!("HTTP/1.1 200 OK\r\n{HTML}\r\n<p>"));
    for url in ["b.test/spared", "ok.test/", "shown.test/"] {
        let url = url.replace('/', &format!(":{}/", endless.port));
        let mut wire = proxy.dial();
        wire.send(format!("GET http://{url} HTTP/1.1\r\nHost: x\r\n\r\n")).head();
        assert_eq!(wire.take(3), b"<p>");
    }
}

#[test]
fn each_policy_is_widened_and_cannot_come_back_with_a_304() {
    let proxy = Overt::with_lists(&[("list", "##.p")], json!({}));
    let fields = format!(
        "{HTML}content-security-policy: style-src 'self', img-src *\r\nETag: \"1\"\r\nLast-Modified: x\r\n\
        Content-Security-Policy-Report-Only: default-src 'none'\r\n"
    );
    let page = proxy.relay("/", "", answer(&fields, b"<p>"));
    let digest = aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, format!(".p{HIDDEN}").as_bytes());
    let hash = format!("'sha256-{}'", base64::Engine::encode(&base64::prelude::BASE64_STANDARD, digest));
    assert_eq!(page.field("content-security-policy").unwrap(), format!("style-src 'self' {hash}, img-src *"));
    assert_eq!(
        page.field("content-security-policy-report-only").unwrap(),
        format!("default-src 'none'; style-src {hash}")
    );
    assert_eq!((page.field("etag"), page.field("last-modified")), (None, None));
}

#[test]
fn no_line_of_a_list_puts_markup_or_a_declaration_into_a_page() {
    let list = "##[a='</style><script>']\n##</style><script>\n##a{background:url(x)}\n##a:b\\7b c\\3a d\\7d\n##[a='\\\\</STYLE>']";
    let proxy = Overt::with_lists(&[("list", list)], json!({}));
    let page = proxy.relay("/", "", answer(HTML, b"<p>"));
    let sheet = page.text().strip_prefix("<style>").unwrap().strip_suffix("</style><p>").unwrap();
    assert!(!sheet.replace(HIDDEN, "").contains(['<', '{', '}']), "{sheet}");
}
