//! Pronounceable words and opaque tokens.

use fastrand::Rng;

const ONSETS: &[&str] = &[
    "b", "br", "c", "ch", "cl", "d", "f", "g", "gr", "h", "j", "k", "l", "m", "n", "p", "pl", "r", "s", "sh",
    "st", "t", "tr", "v", "w", "z",
];
const VOWELS: &[&str] = &["a", "a", "e", "e", "i", "i", "o", "o", "u", "y", "ea", "ou"];
const CODAS: &[&str] = &["", "", "", "", "", "", "ck", "d", "l", "m", "n", "r", "s", "t", "x"];

pub(super) fn word(rng: &mut Rng, syllables: usize) -> String {
    (0..syllables).flat_map(|_| [ONSETS, VOWELS, CODAS]).map(|sounds| pick(rng, sounds)).collect()
}

pub(super) fn token(rng: &mut Rng, length: usize) -> String {
    (0..length).map(|_| rng.digit(36)).collect()
}

pub(super) fn pick<'a>(rng: &mut Rng, choices: &[&'a str]) -> &'a str {
    choices[rng.usize(..choices.len())]
}
