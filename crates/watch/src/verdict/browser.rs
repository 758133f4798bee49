//! What browsers always put in a hello, and what only proxies put in a request.

use overt_tls::Offer;

use crate::capture::Headers;

/// RFC 8449
const RECORD_SIZE_LIMIT: u16 = 28;

/// Fields that a proxy adds, in lower case. So does each name that begins with `x-forwarded-`.
const PROXY_FIELDS: [&str; 10] = [
    "client-ip",
    "forwarded",
    "true-client-ip",
    "via",
    "x-authenticated-user",
    "x-bluecoat-via",
    "x-client-ip",
    "x-proxied-by",
    "x-proxy-id",
    "x-real-ip",
];

/// Chromium and Safari send GREASE, and Firefox a record size limit.
///
/// Either will do under any browser's name, since people make one browser pose as another.
pub(super) fn may_have_sent(offer: &Offer) -> bool {
    offer.has_grease || offer.extensions.contains(&RECORD_SIZE_LIMIT)
}

/// Whether `user_agent` names a browser that is new enough to be sure of sending such a hello.
pub(super) fn is_named_by(user_agent: &str) -> bool {
    let is_since = |product: &str, oldest: u32| {
        let version =
            user_agent.split_once(product).and_then(|(_, rest)| rest.split('.').next()?.parse().ok());
        version.is_some_and(|version: u32| version >= oldest)
    };
    let is_apple = ["(Macintosh;", "(iPhone;", "(iPad;"].iter().any(|system| user_agent.contains(system));
    // Crawlers borrow a browser's name, and say so.
    !user_agent.contains("compatible;")
        && (is_since("Chrome/", 80) || is_since("Firefox/", 78) || (is_apple && is_since("Version/", 16)))
}

pub(super) fn has_proxy_field(headers: &Headers) -> bool {
    let mut names = headers.iter().map(|(name, _)| name.to_ascii_lowercase());
    names.any(|name| PROXY_FIELDS.contains(&name.as_str()) || name.starts_with("x-forwarded-"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_browsers_whose_hello_is_known_are_held_to_it() {
        for (user_agent, is_known) in [
            ("(X11; Linux x86_64) AppleWebKit/537.36 HeadlessChrome/140.0.0.0 Safari/537.36", true),
            ("(Windows NT 10.0; rv:128.0) Gecko/20100101 Firefox/128.0", true),
            ("(iPhone; CPU iPhone OS 17_5 like Mac OS X) Version/17.5 Mobile/15E148 Safari/604.1", true),
            ("(Macintosh; Intel Mac OS X 10_15_7) Version/15.6 Safari/605.1.15", false),
            ("(X11; Linux x86_64) Version/17.0 Safari/605.1.15", false),
            ("(Windows NT 10.0) Chrome/70.0.3538.102 Safari/537.36 Edge/18.19045", false),
            ("(KHTML, like Gecko; compatible; Googlebot/2.1) Chrome/140.0.0.0", false),
            ("curl/8.5.0", false),
            ("Chrome/", false),
        ] {
            assert_eq!(is_named_by(user_agent), is_known, "{user_agent}");
        }
    }
}
