//! What one exchange is to do. It travels in the URL, so both ends know each byte that is to cross.

use std::time::Duration;

use anyhow::{Context, Result};
use bytes::Bytes;
use fastrand::Rng;

/// How long a stall lasts.
pub const STALL: Duration = Duration::from_millis(400);
const AD: &str = "<p class=ad>buy</p>";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    OriginCuts,
    OriginStalls,
    ClientStalls,
    ClientLeaves,
}

#[derive(Debug)]
pub struct Script {
    seed: u64,
    download: usize,
    upload: usize,
    /// Whether the response is HTML with an ad, which overt is to remove if it can read it.
    pub is_page: bool,
    pub states_length: bool,
    /// It comes halfway through the response.
    pub fault: Option<Fault>,
}

impl Script {
    pub fn new(seed: u64) -> Self {
        use Fault::*;
        let mut dice = Rng::with_seed(seed);
        // As many in each power of two, up to 4 MiB.
        let mut size = || {
            let power = dice.u32(1..22);
            dice.usize(1 << power..2 << power)
        };
        let (download, upload) = (size(), size() / 4);
        Self {
            seed,
            download,
            upload: if dice.u8(..4) == 0 { upload } else { 0 },
            is_page: dice.u8(..6) == 0,
            states_length: dice.bool(),
            fault: [OriginCuts, OriginStalls, ClientStalls, ClientLeaves].get(dice.usize(..24)).copied(),
        }
    }

    pub fn path(&self) -> String {
        format!("/{}", self.seed)
    }

    pub fn of_path(path: &str) -> Result<Self> {
        Ok(Self::new(path.strip_prefix('/').context("no path")?.parse()?))
    }

    pub fn request_body(&self) -> Bytes {
        noise(!self.seed, self.upload).into()
    }

    /// As the origin sends it, or as it is once the ad is gone.
    pub fn response_body(&self, has_ad: bool) -> Bytes {
        let mut body = noise(self.seed, self.download);
        if self.is_page {
            body.iter_mut().for_each(|byte| *byte = b'a' + *byte % 26);
            body.splice(1..1, AD.bytes().filter(|_| has_ad));
        }
        body.into()
    }
}

fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    Rng::with_seed(seed).fill(&mut bytes);
    bytes
}
