//! The pages, and the other files that are built into the program.

use overt_http::StatusCode;

use super::http::Reply;
use crate::WatchSettings;

const HTML: &str = "text/html; charset=utf-8";
const SCRIPT: &str = "text/javascript; charset=utf-8";

pub(super) struct Page {
    name: &'static str,
    media_type: &'static str,
    text: &'static str,
}

static PAGES: [Page; 8] = [
    Page { name: "", media_type: HTML, text: include_str!("../../pages/test.html") },
    Page { name: "reports", media_type: HTML, text: include_str!("../../pages/reports.html") },
    Page { name: "test.js", media_type: SCRIPT, text: include_str!("../../pages/test.js") },
    Page { name: "reports.js", media_type: SCRIPT, text: include_str!("../../pages/reports.js") },
    Page { name: "parts.js", media_type: SCRIPT, text: include_str!("../../pages/parts.js") },
    Page {
        name: "style.css",
        media_type: "text/css; charset=utf-8",
        text: include_str!("../../pages/style.css"),
    },
    Page { name: "icon.svg", media_type: "image/svg+xml", text: include_str!("../../pages/icon.svg") },
    Page { name: "openapi.json", media_type: "application/json", text: include_str!("../../openapi.json") },
];

impl Page {
    pub(super) fn named(name: &str) -> Option<&'static Self> {
        PAGES.iter().find(|page| page.name == name)
    }

    /// What is filled in is made of digits and host names, so it needs no escaping.
    pub(super) fn reply(&self, settings: &WatchSettings) -> Reply {
        let WatchSettings { ipv4_domain, ipv6_domain, keep, .. } = settings;
        let keep = match keep.0.as_secs().div_ceil(24 * 3600) {
            ..=1 => "a day".into(),
            days => format!("{days} days"),
        };
        let text = self.text.replace("{{version}}", env!("CARGO_PKG_VERSION")).replace("{{keep}}", &keep);
        let policy = format!(
            "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
            connect-src 'self' https://*.{ipv4_domain}:* https://*.{ipv6_domain}:*; \
            base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
        );
        Reply::new(StatusCode::OK, self.media_type, text).with("Content-Security-Policy", policy)
    }
}
