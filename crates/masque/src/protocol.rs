//! The tokens that ask for a TCP stream, and the framing that goes with each.

use overt_http::Fields;
use overt_net::Stream;

use crate::capsule::Capsules;

const FIELD: &str = "Capsule-Protocol";

/// How the bytes of a stream are carried.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    /// `connect-tcp`: as they are.
    Raw,
    /// `connect-tcp-12`: in capsules of that draft's provisional types.
    Draft12,
    /// `connect-tcp` with `Capsule-Protocol`: in capsules of the types that are reported for draft 18.
    Capsules,
}

impl Protocol {
    /// Whether `token` is that of any draft.
    pub fn is_token(token: &[u8]) -> bool {
        token.to_ascii_lowercase().starts_with(Self::Raw.token().as_bytes())
    }

    /// What `token` means in a request or an answer with `fields`, if it is spoken.
    pub fn of(token: &[u8], fields: &Fields) -> Option<Self> {
        let candidates: &[_] =
            if has_capsules(fields) { &[Self::Draft12, Self::Capsules] } else { &[Self::Raw] };
        candidates.iter().copied().find(|protocol| token.eq_ignore_ascii_case(protocol.token().as_bytes()))
    }

    /// The value of `Upgrade` or `:protocol`.
    pub fn token(self) -> &'static str {
        if self == Self::Draft12 { "connect-tcp-12" } else { "connect-tcp" }
    }

    /// Adds the field that announces capsules, if there are any.
    pub fn declare(self, fields: &mut Fields) {
        if self != Self::Raw {
            fields.push(FIELD, "?1");
        }
    }

    /// The TCP stream that `carrier` carries.
    pub fn unwrap(self, carrier: Stream) -> Stream {
        let [data, final_data] = match self {
            Self::Raw => return carrier,
            Self::Draft12 => [0x2028_d7f2, 0x2028_d7f3],
            Self::Capsules => [0x08, 0x09],
        };
        Stream::new(Capsules::new(carrier, data, final_data))
    }
}

/// Anything but one true Boolean counts as no field at all (RFC 9297 §3.4).
fn has_capsules(fields: &Fields) -> bool {
    let value = fields.all_named(FIELD).collect::<Vec<_>>().join(&b',');
    sfv::Parser::new(&value).parse::<sfv::Item>().is_ok_and(|item| item.bare_item.as_boolean() == Some(true))
}
