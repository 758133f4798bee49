//! The proxy's side of a template: which requests it serves, and the targets that they name.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use overt_net::{Host, MAX_ADDRESSES, Target, interleave};
use percent_encoding::{NON_ALPHANUMERIC, percent_decode, percent_encode};
use regex::bytes::Regex;
use serde::{Deserialize, Serialize};
use serde_with::{DeserializeFromStr, SerializeDisplay};

use crate::Template;

/// Stand for the two values in an expansion. They survive any operator, and are short enough for any valid limit.
const HOST_MARK: &str = "zHq0z";
const PORT_MARK: &str = "zPq0z";
/// A template must give these back. They sort first and last, and have each mark that a host can.
const TRIALS: [&str; 3] = ["0.test:1", "zz.a-b_c.test:65535", "[fd00::1]:80"];

/// The `connect_tcp` section of the settings.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub struct ConnectTcp {
    /// What is served. The first that matches counts.
    pub templates: Vec<Resource>,
    /// Whether classic CONNECT is refused.
    pub only: bool,
}

impl Default for ConnectTcp {
    fn default() -> Self {
        Self { templates: Resource::new(Template::default()).into_iter().collect(), only: false }
    }
}

/// A template that is served.
#[derive(Clone, Debug, DeserializeFromStr, SerializeDisplay)]
pub struct Resource {
    template: Template,
    /// The one host and port that it is served at, and whether that is the usual port of the template's scheme.
    site: Option<(Target, bool)>,
    /// With every other variable undefined, a template is literal text around the two values.
    pattern: Regex,
    /// Whether each of the pattern's groups is the host, and not the port.
    is_host: Vec<bool>,
}

impl FromStr for Resource {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if Template::split(text).is_some_and(|(origin, _)| origin.contains('@')) {
            return Err("a template cannot hold a login: set access.users".into());
        }
        let template = text.parse::<Template>().map_err(|error| error.to_string());
        template
            .and_then(|template| Ok(Self::new(template)?))
            .map_err(|problem| format!("the template {text:?} {problem}"))
    }
}

impl fmt::Display for Resource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.template.origin(), self.template.rest())
    }
}

impl Resource {
    fn new(template: Template) -> Result<Self, &'static str> {
        let site = template.origin().split_once("://").map(|(scheme, authority)| {
            let usual = usual_port(scheme).ok_or("must begin with /, http:// or https://")?;
            let site = Target::parse(authority, Some(usual)).map_err(|_| "has no valid host and port")?;
            Ok::<_, &str>((site.clone(), site.port == usual))
        });
        let sample =
            String::from_utf8_lossy(&canonical(template.expand_with(HOST_MARK, PORT_MARK).as_bytes()))
                .into_owned();
        let mut marks: Vec<_> =
            sample.match_indices(HOST_MARK).chain(sample.match_indices(PORT_MARK)).collect();
        marks.sort_unstable();
        let is_unparted = |pair: &[(usize, &str)]| {
            let between = sample.get(pair[0].0 + pair[0].1.len()..pair[1].0).unwrap_or_default();
            between.bytes().all(|byte| byte.is_ascii_digit())
        };
        if marks.windows(2).any(is_unparted) {
            return Err("has nothing between the host and the port to tell them apart");
        }
        // Of a separator that may also be part of a host, the port takes the least.
        let pattern = regex::escape(&sample).replace(HOST_MARK, "([^/?&]*)").replace(PORT_MARK, "([^/?&]*?)");
        let resource = Self {
            site: site.transpose()?,
            pattern: Regex::new(&format!("(?-u)^{pattern}$")).map_err(|_| "is too long")?,
            is_host: marks.iter().map(|(_, mark)| *mark == HOST_MARK).collect(),
            template,
        };
        let reads_back = |target: Target| {
            resource.named_in(resource.template.expand(&target).as_bytes()) == Some(Ok(vec![target]))
        };
        let is_sound = TRIALS.iter().all(|text| Target::parse(text, None).is_ok_and(reads_back));
        is_sound.then_some(resource).ok_or("expands to paths from which the host and the port cannot be read")
    }

    /// Whether this names a site of its own, as a whole URI does.
    pub fn has_site(&self) -> bool {
        self.site.is_some()
    }

    /// Nothing, if a request for `path` at `authority` is not for this. Else its targets, or what is wrong with them.
    ///
    /// There are several only for a list of addresses, which is then in the order of RFC 8305 §4.
    pub fn targets(
        &self,
        authority: &[u8],
        is_secure: bool,
        path: &[u8],
    ) -> Option<Result<Vec<Target>, &'static str>> {
        if let Some((site, has_usual_port)) = &self.site {
            // A gateway that has ended TLS passes on a `Host` whose port goes without saying.
            let unsaid = if *has_usual_port {
                site.port
            } else {
                usual_port(if is_secure { "https" } else { "http" })?
            };
            Target::parse(str::from_utf8(authority).ok()?, Some(unsaid))
                .ok()
                .filter(|asked| asked == site)?;
        }
        self.named_in(path)
    }

    fn named_in(&self, path: &[u8]) -> Option<Result<Vec<Target>, &'static str>> {
        let path = canonical(path);
        let found = self.pattern.captures(&path)?;
        let value = |is_host: bool| {
            let groups =
                self.is_host.iter().zip(found.iter().skip(1).flatten()).filter(|(kind, _)| **kind == is_host);
            let mut values = groups.map(|(_, value)| percent_decode(value.as_bytes()).decode_utf8_lossy());
            let first = values.next()?;
            values.all(|other| other == first).then_some(first)
        };
        Some(targets(&value(true)?, &value(false)?))
    }
}

fn usual_port(scheme: &str) -> Option<u16> {
    [("http", 80), ("https", 443)]
        .into_iter()
        .find(|(name, _)| name.eq_ignore_ascii_case(scheme))
        .map(|(_, port)| port)
}

/// One spelling for a path and query (RFC 3986 §6.2.2), with the query's members in the order of their names.
fn canonical(target: &[u8]) -> Vec<u8> {
    let mut pieces = target.split(|byte| *byte == b'%');
    let mut out = pieces.next().unwrap_or_default().to_vec();
    for piece in pieces {
        let (digits, rest) = piece.split_at(piece.len().min(2));
        match *percent_decode(&[b"%", digits].concat()).collect::<Vec<_>>() {
            [byte @ (b'-' | b'.' | b'_' | b'~')] => out.push(byte),
            [byte] if digits.len() == 2 => {
                out.extend(percent_encode(&[byte], NON_ALPHANUMERIC).flat_map(str::bytes))
            }
            ref broken => out.extend(broken),
        }
        out.extend(rest);
    }
    let Some(start) = out.iter().position(|byte| *byte == b'?').map(|at| at + 1) else { return out };
    let mut members: Vec<_> = out[start..].split(|byte| *byte == b'&').collect();
    members.sort_by_key(|member| member.iter().position(|byte| *byte == b'=').map(|at| &member[..at]));
    [&out[..start], &members.join(&b'&')].concat()
}

fn targets(hosts: &str, port: &str) -> Result<Vec<Target>, &'static str> {
    let port = port.parse().ok().filter(|number| *number != 0 && !port.starts_with('+'));
    let port = port.ok_or("tcp_port is not a number from 1 to 65535")?;
    if !hosts.contains(',') {
        let host = hosts.parse().ok().filter(|_| !hosts.contains(['[', '%']));
        return Ok(vec![Target {
            host: host.ok_or("target_host is not a name, or an address without brackets")?,
            port,
        }]);
    }
    let addresses: Result<Vec<IpAddr>, _> =
        hosts.split(',').take(MAX_ADDRESSES + 1).map(str::parse).collect();
    let addresses = addresses.ok().filter(|addresses| addresses.len() <= MAX_ADDRESSES);
    let addresses = addresses.ok_or("a list in target_host holds addresses alone, and at most 16")?;
    Ok(interleave(addresses).iter().map(|address| Target { host: Host::from(*address), port }).collect())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// The targets, `400` or `404`.
    fn asked(template: &str, authority: &str, path: &str) -> String {
        match template.parse::<Resource>().unwrap().targets(authority.as_bytes(), false, path.as_bytes()) {
            Some(Ok(targets)) => targets.iter().map(Target::to_string).collect::<Vec<_>>().join(" "),
            Some(Err(_)) => "400".into(),
            None => "404".into(),
        }
    }

    #[test]
    fn a_request_names_its_targets_or_is_malformed_or_is_for_something_else() {
        for (path, wanted) in [
            ("/t%63p/A.%74est./022", "a.test:22"),
            ("/tcp/b%C3%BCcher.test/1", "xn--bcher-kva.test:1"),
            ("/tcp/%3a:1/1", "[::1]:1"),
            ("/tcp/::1,::2%2C127.0.0.1/1", "[::1]:1 127.0.0.1:1 [::2]:1"),
            ("/tcp/[::1]/1", "400"),
            ("/tcp/fe80::1%25lo/1", "400"),
            ("/tcp/%2561.test/1", "400"),
            ("/tcp/a%/1", "400"),
            ("/tcp/a%2Fb/1", "400"),
            ("/tcp//1", "400"),
            ("/tcp/::1,/1", "400"),
            ("/tcp/a.test,::1/1", "400"),
            ("/tcp/a.test/0", "400"),
            ("/tcp/a.test/+1", "400"),
            ("/tcp/a.test/1,2", "400"),
            ("/tcp/a.test/65536", "400"),
            ("/tcp/a.test/1/", "404"),
            ("/tcp/a.test/1?", "404"),
            ("/TCP/a.test/1", "404"),
            ("/tcp%2Fa.test/1", "404"),
        ] {
            assert_eq!(asked("/tcp/{target_host}/{tcp_port}", "x", path), wanted, "{path}");
        }
    }

    #[test]
    fn a_query_may_come_in_any_order_but_must_be_the_templates() {
        for (path, wanted) in [
            ("/?tcp_port=1&k=%2f&target_host=a.test", "a.test:1"),
            ("/?k=%2F&target_host=a.test&tcp_port=1&target_port=1", "404"),
            ("/?k=%2F&target_host=a.test&target_host=b.test&tcp_port=1", "404"),
            ("/?k=x&target_host=a.test&tcp_port=1", "404"),
        ] {
            assert_eq!(asked("/?k=%2F{&target_host,tcp_port,target_port}", "x", path), wanted, "{path}");
        }
    }

    #[test]
    fn a_whole_uri_serves_its_own_host_and_port_whatever_the_scheme() {
        for (origin, authority, wanted) in [
            ("https://A.test", "a.test.", "b:1"),
            ("https://a.test", "a.test:443", "b:1"),
            ("https://a.test", "a.test:80", "404"),
            ("https://a.test", "b.test", "404"),
            ("https://a.test:80", "a.test", "b:1"),
            ("https://a.test:8443", "a.test", "404"),
        ] {
            assert_eq!(
                asked(&format!("{origin}/{{target_host}}/{{tcp_port}}"), authority, "/b/1"),
                wanted,
                "{origin} {authority}"
            );
        }
    }

    #[test]
    fn a_template_that_could_not_be_read_back_is_refused() {
        for text in [
            "/{target_host}zHq0z/{tcp_port}/",
            "/zPq0z/{target_host}/{tcp_port}",
            "/{target_host}7{tcp_port}",
            "/{target_host}.{target_host}/{tcp_port}",
            "/?{target_host}=1&m={tcp_port}",
        ] {
            assert!(text.parse::<Resource>().is_err(), "{text}");
        }
    }

    proptest! {
        #[test]
        fn whatever_a_client_expands_is_matched(
            template in r"/(k\.|\{x\}|é)?(\{target_host\}[-:./]\{tcp_port\}|\{tcp_port\}[-.]\{\+target_host\}|\{target_host,x,target_port\}|\{\?tcp_port,x,target_host\}|\{tcp_port\}\?z=1\{&target_host,tcp_port\})",
            target in r"(a[0-9-]{0,2}\.[0-9]b|\[[0-9]::[a-f]\]|127\.0\.0\.[0-9]):[1-9][0-9]{0,3}",
        ) {
            let target = Target::parse(&target, None).unwrap();
            prop_assert_eq!(asked(&template, "x", &template.parse::<Template>()?.expand(&target)), target.to_string());
        }

        #[test]
        fn a_canonical_path_stays_as_it_is(path in "(/|%2f|%41|%25|%7e|[?&=aé]){0,10}") {
            let once = canonical(path.as_bytes());
            prop_assert_eq!(canonical(&once), once);
        }
    }
}
