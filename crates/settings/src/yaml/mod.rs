//! YAML into typed settings.
//!
//! A parser's events become a tree, and serde reads the tree. The step between gives what a ready-made
//! deserializer does not: a key with no value is simply absent, `0123` and `no` stay text where text is wanted,
//! and an error has the line and the key but never a value that was not meant for it.

mod de;
mod tree;

use std::fmt;

use serde::Serialize;
use serde::de::DeserializeOwned;
use tree::{Node, Value};

pub(crate) fn parse<T: DeserializeOwned + Serialize + Default>(text: &str) -> Result<T, Mistake> {
    let root = tree::build(text)?;
    T::deserialize(&root).map_err(|mut mistake| {
        // A real key in the wrong place is a slip of indentation, not of spelling.
        let defaults = serde_saphyr::to_string(&T::default()).ok().and_then(|text| tree::build(&text).ok());
        if let Some((key, defaults)) = mistake.unknown_key.as_ref().zip(defaults)
            && let Some(path) = path_to(key, &defaults)
        {
            mistake.problem =
                format!("unknown key {key:?} here; the nearest is \"{path}\", so check the indentation");
        }
        mistake.at(root.line)
    })
}

fn path_to(wanted: &str, node: &Node) -> Option<String> {
    let Value::Map(entries) = &node.value else { return None };
    entries.iter().find_map(|(key, value)| match &key.value {
        Value::Text(key) if **key == *wanted => Some(wanted.into()),
        Value::Text(key) => Some(format!("{key}.{}", path_to(wanted, value)?)),
        _ => None,
    })
}

/// Something wrong in the settings, and where.
#[derive(Debug)]
pub struct Mistake {
    line: Option<usize>,
    /// The keys that lead to it, innermost first.
    keys: Vec<&'static str>,
    problem: String,
    unknown_key: Option<String>,
}

impl Mistake {
    fn new(problem: impl Into<String>) -> Self {
        Self { line: None, keys: Vec::new(), problem: problem.into(), unknown_key: None }
    }

    /// Places the mistake, unless something nearer to it already has.
    fn at(mut self, line: usize) -> Self {
        self.line.get_or_insert(line);
        self
    }

    fn under(mut self, key: Option<&'static str>) -> Self {
        self.keys.extend(key);
        self
    }
}

impl fmt::Display for Mistake {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "line {}: ", self.line.unwrap_or(1))?;
        if !self.keys.is_empty() {
            write!(f, "{}: ", self.keys.iter().rev().copied().collect::<Vec<_>>().join("."))?;
        }
        f.write_str(&self.problem)
    }
}

impl std::error::Error for Mistake {}

impl serde::de::Error for Mistake {
    fn custom<T: fmt::Display>(problem: T) -> Self {
        Self::new(problem.to_string())
    }

    fn invalid_type(_: serde::de::Unexpected<'_>, expected: &dyn serde::de::Expected) -> Self {
        Self::new(format!("expected {expected}"))
    }

    fn invalid_value(found: serde::de::Unexpected<'_>, expected: &dyn serde::de::Expected) -> Self {
        Self::invalid_type(found, expected)
    }
}
