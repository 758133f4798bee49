//! A template that is served finds, in its own expansion, the target that went in. The input's second line is a path.
#![no_main]

use overt_masque::{Resource, Template};
use overt_net::Target;

libfuzzer_sys::fuzz_target!(|input: &str| {
    let (text, path) = input.split_once('\n').unwrap_or((input, "/"));
    let Ok(resource) = text.parse::<Resource>() else { return };
    if let Some(Ok(targets)) = resource.targets(b"proxy.test", true, path.as_bytes()) {
        assert!((1..=overt_net::MAX_ADDRESSES).contains(&targets.len()));
    }
    let template: Template = text.parse().unwrap();
    for target in ["a-1.b2.test:443", "192.0.2.1:7", "[2001:db8::1]:12890"] {
        let target = Target::parse(target, None).unwrap();
        let found = resource.targets(b"proxy.test", true, template.expand(&target).as_bytes());
        assert!(found == Some(Ok(vec![target])) || (found.is_none() && resource.has_site()), "{found:?}");
    }
});
