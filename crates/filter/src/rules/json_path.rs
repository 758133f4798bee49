//! JSONPath (RFC 9535), on `serde_json_path`.

use std::cell::RefCell;
use std::collections::HashMap;

use regex::Regex;
use serde_json_path::JsonPath;
use serde_json_path::functions::{LogicalType, ValueType};

/// The parser takes exponential time in nested brackets.
const MAX_NESTING: usize = 8;
/// Numbers are compared as doubles, which tell no greater integers apart.
const MAX_INTEGER: f64 = (1_u64 << 53) as f64;
/// Compiled expressions that each thread keeps.
const MAX_EXPRESSIONS: usize = 32;

/// An error says what is wrong with `text`.
pub(super) fn parse(text: &str) -> Result<JsonPath, String> {
    let mut depths = text.bytes().scan(0_usize, |depth, byte| {
        *depth = (*depth + usize::from(b"([".contains(&byte))).saturating_sub(b")]".contains(&byte).into());
        Some(*depth)
    });
    let mut unquoted = text
        .split(['\'', '"'])
        .step_by(2)
        .flat_map(|code| code.split(|c: char| !c.is_alphanumeric() && c != '.'));
    match text.trim() {
        "$" => Err("is the whole document: use block to withhold that".into()),
        _ if depths.any(|depth| depth > MAX_NESTING) => {
            Err(format!("nests brackets over {MAX_NESTING} deep"))
        }
        _ if unquoted.any(is_huge) => {
            Err("has a number of 2^53 or more, which would equal its neighbours too".into())
        }
        text => JsonPath::parse(text).map_err(|error| format!("is not a JSONPath: {error}")),
    }
}

fn is_huge(word: &str) -> bool {
    word.bytes().all(|byte| byte.is_ascii_digit())
        && word.parse().is_ok_and(|number: f64| number >= MAX_INTEGER)
}

// The library's own versions of these two compile their expression again for every value.

#[serde_json_path::function(name = "match")]
fn matches_whole(text: ValueType, pattern: ValueType) -> LogicalType {
    is_found(&text, &pattern, true).unwrap_or(false).into()
}

#[serde_json_path::function(name = "search")]
fn matches_part(text: ValueType, pattern: ValueType) -> LogicalType {
    is_found(&text, &pattern, false).unwrap_or(false).into()
}

fn is_found(text: &ValueType<'_>, pattern: &ValueType<'_>, is_whole: bool) -> Option<bool> {
    thread_local!(static COMPILED: RefCell<HashMap<String, Option<Regex>>> = RefCell::default());
    let (text, pattern) = (text.as_value()?.as_str()?, pattern.as_value()?.as_str()?);
    // With `R`, a dot matches neither line ending (RFC 9485 §5.3).
    let pattern = if is_whole { format!("(?R)^(?:{pattern})$") } else { format!("(?R){pattern}") };
    COMPILED.with_borrow_mut(|compiled| {
        if compiled.len() > MAX_EXPRESSIONS {
            compiled.clear();
        }
        Some(
            compiled
                .entry(pattern)
                .or_insert_with_key(|pattern| Regex::new(pattern).ok())
                .as_ref()?
                .is_match(text),
        )
    })
}

#[cfg(test)]
mod tests {
    #[test]
    fn an_integer_is_refused_from_2_to_the_53_on() {
        let is_taken = |number: &str| super::parse(&format!("$[?@ == {number}]")).is_ok();
        assert_eq!(
            ["9007199254740991", "9007199254740992", &"9".repeat(50)].map(is_taken),
            [true, false, false]
        );
    }
}
