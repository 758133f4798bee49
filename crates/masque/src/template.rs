//! A proxy's URI template (RFC 6570), and its expansion for a target (§3).

use std::fmt;
use std::str::FromStr;

use iri_string::spec::UriSpec;
use iri_string::template::simple_context::SimpleContext;
use iri_string::template::{UriTemplateStr, UriTemplateString};
use overt_net::Target;
use percent_encoding::{AsciiSet, utf8_percent_encode};

const HOST: &str = "target_host";
/// The second is the name in later drafts. Beside the first it is connect-udp's, and stays undefined (§5.3).
const PORTS: [&str; 2] = ["tcp_port", "target_port"];

/// A template with a host and a port among its variables. It may be a secret, so it is not for logs (§5.1).
#[derive(Clone)]
pub struct Template {
    origin: String,
    rest: UriTemplateString,
    port: &'static str,
}

/// Why a text is no [`Template`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TemplateError {
    /// It breaks RFC 6570.
    #[error("is not a valid URI template")]
    Syntax,
    /// It is valid, but not for TCP.
    #[error("needs both {{target_host}} and {{tcp_port}} in its path or query")]
    NoVariable,
    /// Its start is neither a path nor a fixed origin.
    #[error("must begin with /, or with a scheme and a host that have no variable")]
    Start,
}

impl Default for Template {
    /// The registered one (§5.2).
    fn default() -> Self {
        "/.well-known/masque/tcp/{target_host}/{tcp_port}/".parse().expect("the template is valid")
    }
}

impl FromStr for Template {
    type Err = TemplateError;

    fn from_str(text: &str) -> Result<Self, TemplateError> {
        let (origin, rest) = Self::split(text).ok_or(TemplateError::Start)?;
        // The library takes only ASCII in a literal. This is how any other expands (RFC 6570 §3.1).
        let rest = utf8_percent_encode(rest, &AsciiSet::EMPTY).to_string();
        let rest = UriTemplateStr::new(&rest).map_err(|_| TemplateError::Syntax)?;
        let has = |name: &&str| rest.variables().any(|variable| variable.as_str() == *name);
        let port = PORTS.into_iter().find(has).ok_or(TemplateError::NoVariable)?;
        let template = Self { origin: origin.into(), rest: rest.into(), port };
        // A variable in the fragment, or with a limit on its length, would not reach the proxy whole.
        let (host, port) = ("h".repeat(253), "65535");
        let sample = template.expand_with(&host, port);
        (sample.contains(&host) && sample.contains(port)).then_some(template).ok_or(TemplateError::NoVariable)
    }
}

impl Template {
    /// The scheme and authority of a URL or a template, which may be empty, and the rest.
    pub fn split(text: &str) -> Option<(&str, &str)> {
        if text.starts_with('/') || text.starts_with("{/") {
            return Some(("", text));
        }
        let authority = text.find("://")? + "://".len();
        let end =
            text[authority..].find(['/', '?', '#', '{']).map_or(text.len(), |length| authority + length);
        let (origin, rest) = text.split_at(end);
        let continues_host =
            rest.starts_with('{') && !["{/", "{?", "{#"].iter().any(|start| rest.starts_with(start));
        (!continues_host && !origin.contains('{')).then_some((origin, rest))
    }

    /// The scheme and authority. They are empty if the template is a path.
    pub fn origin(&self) -> &str {
        &self.origin
    }

    /// The template of the path and query.
    pub fn rest(&self) -> &str {
        self.rest.as_str()
    }

    /// The path and query that ask for `target`.
    pub fn expand(&self, target: &Target) -> String {
        self.expand_with(&target.host.to_string(), &target.port.to_string())
    }

    pub(crate) fn expand_with(&self, host: &str, port: &str) -> String {
        let mut values = SimpleContext::new();
        values.insert(HOST, host);
        values.insert(self.port, port);
        // Only lists and maps can fail to expand.
        let expanded = self.rest.expand::<UriSpec, _>(&values).map(|uri| uri.to_string()).unwrap_or_default();
        let target = expanded.split('#').next().unwrap_or_default();
        format!("{}{target}", if target.starts_with('/') { "" } else { "/" })
    }
}

impl fmt::Debug for Template {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Template").finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_operator_expands_and_other_variables_stay_undefined() {
        let target = Target::parse("[::1]:22", None).unwrap();
        for (template, wanted) in [
            ("/{target_host}/{target_port}#x", "/%3A%3A1/22"),
            ("https://a.test{?target_host,tcp_port,target_port,dns}", "/?target_host=%3A%3A1&tcp_port=22"),
            ("https://u:p@[::1]:1{/x,tcp_port}/é{;y}/{+target_host}", "/22/%C3%A9/::1"),
            ("/?k=a%2Fb{&target_host*}{.tcp_port:5}", "/?k=a%2Fb&target_host=%3A%3A1.22"),
        ] {
            assert_eq!(template.parse::<Template>().unwrap().expand(&target), wanted);
        }
    }

    #[test]
    fn what_could_not_name_a_target_is_refused() {
        for (template, error) in [
            ("/{target_host}/{tcp_port", TemplateError::Syntax),
            ("/ {target_host}/{tcp_port}", TemplateError::Syntax),
            ("/{target_host}/{=tcp_port}", TemplateError::Syntax),
            ("/{target_host}/", TemplateError::NoVariable),
            ("/{Target_Host}/{tcp_port}", TemplateError::NoVariable),
            ("/{target_host:9}/{tcp_port}", TemplateError::NoVariable),
            ("/{target_host}{#tcp_port}", TemplateError::NoVariable),
            ("tcp/{target_host}/{tcp_port}", TemplateError::Start),
            ("https://{target_host}.a.test/{tcp_port}", TemplateError::Start),
            ("https://a.test:{tcp_port}/{target_host}", TemplateError::Start),
        ] {
            assert_eq!(template.parse::<Template>().unwrap_err(), error, "{template}");
        }
    }
}
