//! `overt explain`: the proxy's own decision for each target, with no look-up and no CA.

use std::io::{self, BufRead, BufReader, Write};
use std::net::Ipv4Addr;

use encoding_rs_io::DecodeReaderBytesBuilder;
use overt_filter::Site;
use overt_http::{AbsoluteTarget, Fields, Length, Method, RequestHead};
use overt_net::{DialError, Dialer, Host, Target};
use overt_proxy::{Action, Policy};
use overt_settings::Settings;

use crate::Failure;

/// Prints a line for each target that can be read, and then fails if any could not.
pub(crate) fn run(settings: &Settings, targets: &[String]) -> Result<(), Failure> {
    let guard = settings.access.guard(Vec::new());
    let loaded = overt_service::lists::load(settings)?;
    for (source, _) in loaded.surveys.iter().filter(|(_, survey)| survey.is_none()) {
        writeln!(
            io::stderr(),
            "overt: {} is left out until \"overt update-blocklist\" downloads it",
            source.name()
        )?;
    }
    let (policy, dialer) = (settings.policy(loaded.lists), settings.upstream.dialer(guard));
    let (mut first_mistake, mut mistakes) = (None, 0);
    let mut answer = |text: &str| match explain(&policy, &dialer, text) {
        Ok((action, reason)) => writeln!(io::stdout(), "{text}\t{action}\t{reason}"),
        Err(mistake) => {
            first_mistake.get_or_insert(mistake);
            mistakes += 1;
            Ok(())
        }
    };
    for target in targets {
        if target != "-" {
            answer(target)?;
            continue;
        }
        let stdin = DecodeReaderBytesBuilder::new()
            .encoding(Some(encoding_rs::UTF_8))
            .bom_override(true)
            .build(io::stdin());
        for line in BufReader::new(stdin).lines() {
            let line = line?;
            let texts = line.split('\r').map(str::trim);
            texts.filter(|text| !text.is_empty() && !text.starts_with('#')).try_for_each(&mut answer)?;
        }
    }
    match (first_mistake, mistakes) {
        (None, _) => Ok(()),
        (Some(mistake), 1) => Err(format!("{mistake}; a target is a host, host:port or URL").into()),
        (Some(mistake), _) => {
            Err(format!("{mistakes} targets are not a host, host:port or URL; the first: {mistake}").into())
        }
    }
}

fn explain(policy: &Policy, dialer: &Dialer, text: &str) -> Result<(Action, String), Failure> {
    let (target, is_plain) = parse(text)?;
    let decision = if is_plain { policy.request(&target.host) } else { policy.connect(&target.host, None) };
    if let Some(denied @ DialError::Denied(_)) = dialer.known_refusal(Ipv4Addr::LOCALHOST.into(), &target)
        && decision.is_dialled()
    {
        return Ok((Action::Block, denied.to_string()));
    }
    let is_read = decision.is_dialled() && decision.action != Action::Tunnel;
    let Some(request) = request_for(text).filter(|_| is_read) else {
        return Ok((decision.action, decision.to_string()));
    };
    let screening =
        policy.screen(Site { host: &target.host, port: target.port, is_secure: !is_plain }, &request);
    let rules: Vec<_> = screening.plan.names().map(|name| &**name).collect();
    Ok(match screening.block {
        Some(reason) => (Action::Block, reason),
        None if rules.is_empty() => (decision.action, decision.to_string()),
        None => (decision.action, format!("{decision}; rules: {}", rules.join(", "))),
    })
}

/// A GET of no known type and from no page, if `text` is a URL.
fn request_for(text: &str) -> Option<RequestHead> {
    let target = text.split('#').next()?.into();
    let mut request =
        RequestHead { method: Method::GET, target, fields: Fields::default(), length: Length::None };
    request.absolute_target()?;
    request.make_origin_form();
    Some(request)
}

/// The target, and whether it would be asked for in plain HTTP.
fn parse(text: &str) -> Result<(Target, bool), Failure> {
    if text.contains(char::is_control) {
        return Err("a target has a control character".into());
    }
    let Some(url) = AbsoluteTarget::parse(text.as_bytes()) else {
        // An IPv6 address with no port needs no brackets.
        let bare = text.parse::<Host>().map(|host| Target { host, port: 443 });
        return Ok((bare.or_else(|_| Target::parse(text, Some(443)))?, false));
    };
    let (port, is_plain) = match url.scheme.to_ascii_lowercase().as_str() {
        "http" => (80, true),
        "https" | "wss" => (443, false),
        scheme => return Err(format!("{scheme}:// is not http://, https:// or wss://").into()),
    };
    let authority = url.authority.rsplit('@').next().unwrap_or_default();
    Ok((Target::parse(authority, Some(port))?, is_plain))
}
