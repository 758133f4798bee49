//! A blocklist in hosts format, of distinct names under `.test`.

use std::collections::HashSet;

use fastrand::Rng;

use super::SEED;
use super::words::{pick, token, word};

const SERVICES: &[&str] =
    &["ad", "ads", "analytics", "api", "cdn", "click", "log", "metrics", "pixel", "static", "track", "www"];

/// The names are in no order, so that neither a loader nor `sort` has its work done for it.
pub fn generate(count: usize) -> String {
    let mut rng = Rng::with_seed(SEED);
    let mut seen = HashSet::with_capacity(count);
    let mut list = String::from("# Made-up names\n127.0.0.1 localhost\n::1 localhost\n\n");
    let mut domain = new_domain(&mut rng);
    while seen.len() < count {
        // Some domains have several names.
        if rng.u8(..4) > 0 {
            domain = new_domain(&mut rng);
        }
        seen.insert(name_in(&domain, &mut rng));
    }
    // A set's order differs from run to run.
    let mut names = Vec::from_iter(seen);
    names.sort_unstable();
    rng.shuffle(&mut names);
    list.extend(names.iter().flat_map(|name| ["0.0.0.0 ", name, "\n"]));
    list
}

fn new_domain(rng: &mut Rng) -> String {
    match rng.u8(..10) {
        0..4 => format!("{}.test", word(rng, 3)),
        4..7 => format!("{}.test", word(rng, 4)),
        7..9 => format!("{}-{}.test", word(rng, 2), word(rng, 2)),
        _ => format!("{}{}.test", word(rng, 2), rng.u16(..1000)),
    }
}

fn name_in(domain: &str, rng: &mut Rng) -> String {
    match rng.u8(..10) {
        0..4 => domain.to_owned(),
        4..7 => format!("{}.{domain}", pick(rng, SERVICES)),
        7 => format!("{}.{domain}", word(rng, 2)),
        8 => format!("{}{}.{}.{domain}", pick(rng, SERVICES), rng.u8(..100), word(rng, 1)),
        _ => format!("{}.{domain}", token(rng, 12)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_names_are_distinct_and_the_same_every_time() {
        let list = generate(5000);
        let names: HashSet<_> = list.lines().filter_map(|line| line.strip_prefix("0.0.0.0 ")).collect();
        assert_eq!(names.len(), 5000);
        assert!(names.iter().all(|name| name.ends_with(".test")));
        assert_eq!(list, generate(5000));
    }
}
