//! Patterns of hosts, `a.test` or `*.a.test`, and maps keyed by them.

use std::fmt;
use std::str::FromStr;

use foldhash::HashMap;
use serde_with::{DeserializeFromStr, SerializeDisplay};

use crate::{Host, InvalidName, Name};

/// One host, or a name with everything below it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, DeserializeFromStr, SerializeDisplay)]
pub enum Pattern {
    /// `a.test`, or an address.
    Exact(Host),
    /// `*.a.test`, which covers `a.test` too.
    Subtree(Name),
}

impl FromStr for Pattern {
    type Err = InvalidName;

    fn from_str(text: &str) -> Result<Self, InvalidName> {
        match text.strip_prefix("*.") {
            Some(name) if !name.contains('*') => name.parse().map(Self::Subtree),
            _ if text.contains('*') => {
                Err(InvalidName::new(text, "may have a wildcard only as a leading \"*.\""))
            }
            _ => text.parse().map(Self::Exact),
        }
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Exact(host) => host.fmt(f),
            Self::Subtree(name) => write!(f, "*.{name}"),
        }
    }
}

/// A map from patterns to values. With no value, it is a set.
#[derive(Debug)]
pub struct PatternMap<T = ()> {
    exact: HashMap<Host, T>,
    subtrees: HashMap<Name, T>,
}

impl<T> PatternMap<T> {
    /// The most specific pattern that covers `host`, with its value.
    pub fn find(&self, host: &Host) -> Option<(Pattern, &T)> {
        if let Some(value) = self.exact.get(host) {
            return Some((Pattern::Exact(host.clone()), value));
        }
        if self.subtrees.is_empty() {
            return None;
        }
        let (name, value) = host.name()?.ancestry().find_map(|name| self.subtrees.get_key_value(name))?;
        Some((Pattern::Subtree(name.clone()), value))
    }

    /// The most specific pattern that covers `host`.
    pub fn matching(&self, host: &Host) -> Option<Pattern> {
        self.find(host).map(|(pattern, _)| pattern)
    }

    /// Whether any pattern is for `parent` or a name below it.
    pub fn has_within(&self, parent: &Name) -> bool {
        self.exact
            .keys()
            .filter_map(Host::name)
            .chain(self.subtrees.keys())
            .any(|name| name.is_within(parent.as_str()))
    }

    /// The number of distinct patterns.
    pub fn len(&self) -> usize {
        self.exact.len() + self.subtrees.len()
    }

    /// Whether there is no pattern.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }
}

impl<T> FromIterator<(Pattern, T)> for PatternMap<T> {
    fn from_iter<I: IntoIterator<Item = (Pattern, T)>>(entries: I) -> Self {
        let mut map = Self { exact: HashMap::default(), subtrees: HashMap::default() };
        for (pattern, value) in entries {
            match pattern {
                Pattern::Exact(host) => map.exact.insert(host, value),
                Pattern::Subtree(name) => map.subtrees.insert(name, value),
            };
        }
        map
    }
}

impl FromIterator<Pattern> for PatternMap {
    fn from_iter<I: IntoIterator<Item = Pattern>>(patterns: I) -> Self {
        patterns.into_iter().map(|pattern| (pattern, ())).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_most_specific_pattern_wins() {
        let set: PatternMap = ["*.b.test", "*.x.B.test.", "y.x.b.test", "a.test"]
            .iter()
            .map(|p| p.parse::<Pattern>().unwrap())
            .collect();
        for (host, pattern) in [
            ("b.test", Some("*.b.test")),
            ("z.x.b.test", Some("*.x.b.test")),
            ("y.x.b.test", Some("y.x.b.test")),
            ("notb.test", None),
            ("sub.a.test", None),
            ("127.0.0.1", None),
        ] {
            assert_eq!(set.matching(&host.parse().unwrap()).map(|p| p.to_string()).as_deref(), pattern);
        }
    }

    #[test]
    fn a_wildcard_stands_only_in_front() {
        for text in ["*", "*.", "a.*.test", "*a.test", "*.*.test", "*.10.0.0.1"] {
            assert!(text.parse::<Pattern>().is_err(), "{text}");
        }
    }
}
