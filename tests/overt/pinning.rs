//! `mitm.bypass_pinned`.

use serde_json::json;

use crate::kit::{Origin, Overt, ROOT, Way, client_config, eventually};

/// Connects as an app that trusts the origin's root alone. False, once that is logged, if it was shown a leaf.
fn is_tunnelled(proxy: &Overt, origin: &Origin, name: &str) -> bool {
    let failures = || proxy.read("stderr").matches("client TLS handshake failed").count();
    let (before, app) = (failures(), client_config(&ROOT.cert, rustls::ALL_VERSIONS));
    let is_secured = proxy.connect(name, origin.port).secure(name, app).is_ok();
    eventually("the refusal", || (is_secured || failures() > before).then_some(is_secured))
}

#[test]
fn only_on_request_is_a_client_that_keeps_refusing_tunnelled() {
    let (proxy, origin) = (Overt::start(json!({"mitm": {"all": true}})), Origin::ok(Way::Intercepted));
    let tries = |name| [(); 4].map(|()| is_tunnelled(&proxy, &origin, name));
    assert_eq!(tries("a.test"), [false; 4]);
    assert!(proxy.reload(json!({"mitm": {"bypass_pinned": true}})));
    assert_eq!(tries("a.test"), [false, false, false, true]);
    proxy.logs(&["WARN", "seems to pin", "domain=a.test client=127.0.0.1"]);
    assert_eq!(tries("overt.test"), [false; 4]);
    assert!(!is_tunnelled(&proxy, &origin, "b.test"));
    assert!(proxy.reload(json!({"mitm": {"bypass_pinned": false}})));
    assert!(!is_tunnelled(&proxy, &origin, "a.test"));
}
