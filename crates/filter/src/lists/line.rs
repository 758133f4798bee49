//! One line of a list, in hosts, domain or Adblock syntax.

use std::borrow::Cow;
use std::net::IpAddr;

use adblock::filters::cosmetic::{CosmeticFilter, CosmeticFilterMask};
use adblock::filters::network::{
    NetworkFilter, NetworkFilterFeaturesMask as Features, NetworkFilterMaskHelper,
};
use overt_net::{Host, Name};

use super::names::Reach;

/// Something that a line says.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Entry<'a> {
    Block(Cow<'a, str>, Reach),
    Except(Cow<'a, str>, Reach),
    /// A network rule for the `adblock` crate.
    Url(String),
    /// An element hiding rule for it.
    Hide(String),
}

/// All or part of a line cannot be read, asks for what a proxy cannot do, or would match every URL.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Skipped;

/// Gives `take` what `line` says. The good names of a hosts line count even beside a bad one.
pub(super) fn read<'a>(line: &'a str, take: &mut impl FnMut(Entry<'a>)) -> Result<(), Skipped> {
    // Lists that were joined with `cat` have a byte-order mark in the middle.
    let line = line.trim_start_matches('\u{feff}').trim();
    let (first, rest) = line
        .split_at(line.bytes().position(|byte| matches!(byte, b' ' | b'\t' | b'#')).unwrap_or(line.len()));
    if matches!(first, "0.0.0.0" | "127.0.0.1" | "::" | "::1" | "0" | "::0") && !rest.starts_with('#') {
        return hosts(rest, take);
    }
    if line.is_empty()
        || line.starts_with('!')
        || (line.starts_with('[') && line.ends_with(']') && rest.find('#').is_none())
    {
        return Ok(());
    }
    if let Some(rule) = hiding_rule(first, rest) {
        return rule.map(take);
    }
    let rest = rest.trim_start();
    if first.is_empty() {
        return Ok(());
    }
    if !rest.is_empty() && !rest.starts_with('#') {
        // A hosts file begins with the machine's own names, which may have any address.
        let is_address = first.split('%').next().is_some_and(|address| address.parse::<IpAddr>().is_ok());
        return if is_address && words(rest).all(is_local) { Ok(()) } else { Err(Skipped) };
    }
    if let Some(entry) = name_rule(first) {
        return entry.map(|entry| entry.into_iter().for_each(take));
    }
    // A `#` with no space before it is part of the URL.
    let rule = if line[first.len()..].starts_with('#') { line } else { first };
    url_rule(rule).map(take)
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text[..memchr::memchr(b'#', text.as_bytes()).unwrap_or(text.len())].split_ascii_whitespace()
}

fn hosts<'a>(names: &'a str, take: &mut impl FnMut(Entry<'a>)) -> Result<(), Skipped> {
    let mut outcome = Ok(());
    for word in words(names) {
        match spelling(word) {
            Some((name, true)) if !is_local(&name) => take(Entry::Block(name, Reach::Exact)),
            Some(_) => {}
            None => outcome = Err(Skipped),
        }
    }
    outcome
}

fn is_local(name: &str) -> bool {
    let is_ip6 = name.starts_with("ip6-") && !name.contains('.');
    is_ip6 || matches!(name, "localhost" | "localhost.localdomain" | "local" | "broadcasthost")
}

/// The one spelling of a host, and whether it is a name.
fn spelling(text: &str) -> Option<(Cow<'_, str>, bool)> {
    if Name::is_canonical(text) {
        return Some((text.into(), true));
    }
    // The URL parser would read an escape, which in a list is part of a URL rule.
    let host: Host = text.parse().ok().filter(|_| !text.contains('%'))?;
    Some((host.to_string().into(), host.name().is_some()))
}

/// What `text` says if it is about one whole host: `a.test`, `*.a.test`, `||a.test^` or `@@||a.test^`.
fn name_rule(text: &str) -> Option<Result<Option<Entry<'_>>, Skipped>> {
    let (is_exception, rule) = text.strip_prefix("@@").map_or((false, text), |rule| (true, rule));
    if let Some(anchored) = rule.strip_prefix("||") {
        let (name, is_name) = spelling(anchored.strip_suffix("^|").or(anchored.strip_suffix('^'))?)?;
        let reach = if is_name { Reach::Subtree } else { Reach::Exact };
        return Some(Ok(Some(if is_exception {
            Entry::Except(name, reach)
        } else {
            Entry::Block(name, reach)
        })));
    }
    if let Some((name, true)) = text.strip_prefix("*.").and_then(spelling) {
        return Some(Ok(Some(Entry::Block(name, Reach::Subtree))));
    }
    let (name, is_name) = spelling(text).filter(|_| !text.starts_with('-'))?;
    Some(match name.contains(['.', ':']) {
        _ if is_local(&name) => Ok(None),
        true if is_name || name == text => Ok(Some(Entry::Block(name, Reach::Exact))),
        // Such as `_ad_banner.`, a piece of a URL.
        _ if is_name && text.contains('_') => return None,
        // A lone word or number is likelier to be prose than a host.
        _ => Err(Skipped),
    })
}

/// The rule, if `marked` begins with one of the marks of element hiding, and is no heading in a hosts file.
fn hiding_rule(domains: &str, marked: &str) -> Option<Result<Entry<'static>, Skipped>> {
    let (mark, selector) = marked.strip_prefix('#')?.split_once('#')?;
    let is_mark = matches!(mark, "" | "@" | "?" | "@?" | "$" | "@$" | "$?" | "@$?" | "%" | "@%");
    let title = selector.trim_start_matches('#');
    let is_heading = title.is_empty()
        || title.starts_with([' ', '\t'])
        || title.ends_with('#')
        || selector.starts_with("##");
    if !is_mark || (domains.is_empty() && is_heading) || domains.starts_with(['|', '@']) {
        return None;
    }
    let rule = format!("{}{marked}", canonical_domains(domains, ","));
    let is_usable = CosmeticFilter::parse(&rule, false, Default::default()).is_ok_and(|filter| {
        let is_script = filter.mask.contains(CosmeticFilterMask::SCRIPT_INJECT);
        !is_script && filter.action.is_none() && filter.plain_css_selector().is_some()
    });
    Some(if is_usable { Ok(Entry::Hide(rule)) } else { Err(Skipped) })
}

/// `adblock` compares the domains of a rule just as they are spelled.
fn canonical_domains(domains: &str, separator: &str) -> String {
    let canonical = |domain: &str| {
        let (not, name) = domain.split_at(usize::from(domain.starts_with('~')));
        format!("{not}{}", spelling(name).map_or_else(|| name.to_lowercase().into(), |(name, _)| name))
    };
    domains.split(separator).map(canonical).collect::<Vec<_>>().join(separator)
}

fn url_rule(text: &str) -> Result<Entry<'static>, Skipped> {
    let (pattern, options) =
        text.rsplit_once('$').map_or((text, None), |(pattern, options)| (pattern, Some(options)));
    let mut rule = pattern.strip_suffix("^|").map_or(pattern.into(), |start| format!("{start}^"));
    if pattern.trim_start_matches('@').starts_with("||")
        && let Some(dot) = rule.find(['^', '/']).and_then(|end| rule[..end].strip_suffix('.')).map(str::len)
    {
        rule.remove(dot);
    }
    for (index, option) in options.iter().flat_map(|options| options.split(',')).enumerate() {
        rule.push(if index == 0 { '$' } else { ',' });
        let option = option.to_lowercase();
        rule += &match option.split_once('=') {
            Some((key @ ("domain" | "from" | "to"), domains)) => {
                format!("{key}={}", canonical_domains(domains, "|"))
            }
            _ => option,
        };
    }

    let filter = NetworkFilter::parse(&rule, false, Default::default()).map_err(|_| Skipped)?;
    let features = filter.features_mask;
    let only_edits = features.intersects(Features::IS_CSP | Features::IS_REMOVEPARAM)
        || (features.contains(Features::IS_REDIRECT) && !features.contains(Features::ALSO_BLOCK_REDIRECT));
    let pattern = pattern.trim_start_matches('@');
    let matches_all = if filter.mask.is_complete_regex() {
        regex_matches_all(pattern)?
    } else {
        glob_matches_all(pattern)?
    };
    let is_for_some_sites = filter.opt_domains.is_some() || filter.opt_to_domains.is_some();
    if only_edits || text.contains("$$") || (matches_all && !is_for_some_sites) {
        return Err(Skipped);
    }
    Ok(Entry::Url(rule))
}

/// URLs of each scheme that have next to nothing else in common.
const UNRELATED: [[&str; 2]; 2] = [
    ["http://a.test/", "http://www.example.org/x/1.js?q=2"],
    ["https://a.test/", "https://www.example.org/x/1.js?q=2"],
];

fn regex_matches_all(pattern: &str) -> Result<bool, Skipped> {
    let source =
        pattern.trim_matches('|').strip_prefix('/').and_then(|rest| rest.strip_suffix('/')).ok_or(Skipped)?;
    let regex = regex::bytes::RegexBuilder::new(source).unicode(false).build().map_err(|_| Skipped)?;
    Ok(UNRELATED.iter().any(|urls| urls.iter().all(|url| regex.is_match(url.as_bytes()))))
}

fn glob_matches_all(pattern: &str) -> Result<bool, Skipped> {
    // No URL has these as they stand, but markup, JSON and binary files do.
    if pattern
        .contains(|c: char| matches!(c, '<' | '>' | '"' | '\u{fffd}') || c.is_control() || c.is_whitespace())
    {
        return Err(Skipped);
    }
    let pattern = pattern.to_ascii_lowercase();
    let is_in_all = |piece: &str| piece == "." || "https://".contains(piece) || "http://".contains(piece);
    Ok(pattern.split(['|', '*', '^']).all(is_in_all))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// The entries in brief, then `!` if the line counts as skipped.
    fn said(line: &str) -> String {
        let mut said = Vec::new();
        let star = |reach| if reach == Reach::Subtree { "*." } else { "" };
        let outcome = read(line, &mut |entry| {
            said.push(match entry {
                Entry::Block(name, reach) => format!("{}{name}", star(reach)),
                Entry::Except(name, reach) => format!("not {}{name}", star(reach)),
                Entry::Url(rule) => format!("url {rule}"),
                Entry::Hide(rule) => format!("hide {rule}"),
            })
        });
        said.extend(outcome.err().map(|_| "!".into()));
        said.join(" ")
    }

    #[test]
    fn each_syntax_reads_the_same_however_it_is_spelled() {
        for (line, wanted) in [
            ("\u{feff} 0.0.0.0\tA.test. b_c.test Bücher.test#x.test", "a.test b_c.test xn--bcher-kva.test"),
            ("::1 localhost LOCAL ip6-loopback 0.0.0.0 ip6-x.test ## y.test", "ip6-x.test"),
            ("127.0.0.1 a..test b.test", "b.test !"),
            ("A.Test. # note", "a.test"),
            ("_x.a.test#note", "_x.a.test"),
            ("*.A.test", "*.a.test"),
            ("203.0.113.1", "203.0.113.1"),
            ("||Bücher.test.^|", "*.xn--bcher-kva.test"),
            ("||203.0.113.1^", "203.0.113.1"),
            ("@@||a.test^ # note", "not *.a.test"),
            (
                "||a.test.^$Third-Party,Domain=B.test|~Bücher.test",
                "url ||a.test^$third-party,domain=b.test|~xn--bcher-kva.test",
            ),
            ("/ads/*.gif^|", "url /ads/*.gif^"),
            ("-ad-banner.png", "url -ad-banner.png"),
            ("_ad_banner.", "url _ad_banner."),
            ("*$script,domain=a.test", "url *$script,domain=a.test"),
            ("A.test.,~B.a.test##div > .Ad", "hide a.test,~b.a.test##div > .Ad"),
            ("###ad", "hide ###ad"),
            ("a.test#@#[href]", "hide a.test#@#[href]"),
        ] {
            assert_eq!(said(line), wanted, "{line}");
        }
    }

    #[test]
    fn comments_and_the_machines_own_names_say_nothing() {
        let lines = "\n \n! a.test\n[Adblock Plus 2.0]\n#a.test\n# a ## b\n## Ads\n### main\n####\n###Ads###\n\
            255.255.255.255 broadcasthost\nfe80::1%lo0 localhost\nff02::1 ip6-allnodes\nlocalhost\n0.0.0.0";
        lines.lines().for_each(|line| assert_eq!(said(line), "", "{line}"));
    }

    #[test]
    fn what_is_unreadable_or_matches_everything_is_skipped() {
        let lines = "*\n||\n|\n^\n/\n.\n||*^\n|http://\n|HTTPS://*\n://\n/.*/\n/^https?:/\n@@*\n$script\n*$third-party\n\
            $domain=~a.test\n*.*\n/(/\nForbidden\n404\nNot found\n<html>\n{\"a\":1}\n192.168.0.2 nas.test\n\
            ||a.test^$unknown\n||a.test^$removeparam=x\n||a.test^$redirect-rule=x\na.test##+js(x)\na.test##a{color:red}\n\
            a.test##a:has-text(b)\na.test##</style><script>\na.test#$#b\na.test$$script";
        lines.lines().for_each(|line| assert_eq!(said(line), "!", "{line}"));
    }

    proptest! {
        #[test]
        fn any_line_can_be_read(line in r"(0\.0\.0\.0 |\|\||@@|##|#@#|\$|domain=|[ /^|*.,~#aÜ\[\]-]){0,10}") {
            let _ = read(&line, &mut |entry| if let Entry::Block(name, _) | Entry::Except(name, _) = entry {
                assert_eq!(name.parse::<Host>().unwrap().to_string(), name);
            });
        }
    }
}
