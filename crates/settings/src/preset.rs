//! The rules files that are built into the program.

use std::fmt;
use std::str::FromStr;

use overt_filter::Rule;
use serde_with::{DeserializeFromStr, SerializeDisplay};

use crate::yaml;

const FILES: [(&str, &str); 1] = [("reddit", include_str!("../presets/reddit.yml"))];

/// An entry of `presets`.
#[derive(Clone, Debug, DeserializeFromStr, SerializeDisplay)]
pub struct Preset {
    name: &'static str,
    pub(crate) rules: Vec<Rule>,
}

impl FromStr for Preset {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (name, file) =
            FILES.into_iter().find(|(name, _)| name.eq_ignore_ascii_case(text)).ok_or_else(|| {
                format!("{text:?} is not a preset; choose from {}", FILES.map(|(name, _)| name).join(", "))
            })?;
        Ok(Self { name, rules: yaml::parse(file).map_err(|mistake| mistake.to_string())? })
    }
}

impl fmt::Display for Preset {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name)
    }
}
