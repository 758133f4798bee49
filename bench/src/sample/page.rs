//! A feed of posts in HTML, some of them promoted, and what must remain of it without those.

use std::io::Write;

use anyhow::{Result, ensure};
use fastrand::Rng;
use flate2::Compression;
use flate2::write::GzEncoder;

use super::SEED;
use super::words::{token, word};

/// What is to be removed. `remove_elements.py` says the same in XPath.
pub const SELECTOR: &str = "div.promoted";

const LENGTH: usize = 1_000_000;
const POSTS_PER_PROMOTION: usize = 10;
const VOCABULARY: usize = 4000;

pub struct Page {
    pub gzipped: Vec<u8>,
    /// Put together from the parts that stay, so that it depends on no parser.
    remainder: String,
}

impl Page {
    pub fn generate() -> Result<Self> {
        let mut author = Author::new();
        let mut whole = author.opening();
        let mut remainder = whole.clone();
        let mut posts = 0;
        while whole.len() < LENGTH {
            posts += 1;
            if posts % POSTS_PER_PROMOTION == 0 {
                whole += &author.post("post promoted card");
            } else {
                // A match on part of a class would take this too.
                let post = author.post("post unpromoted card");
                whole += &post;
                remainder += &post;
            }
        }
        for page in [&mut whole, &mut remainder] {
            *page += "</main>\n</body>\n</html>\n";
        }

        let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
        encoder.write_all(whole.as_bytes())?;
        Ok(Self { gzipped: encoder.finish()?, remainder })
    }

    /// Requires the promoted posts to be gone and all else to be there. lxml moves white space, so that is ignored.
    pub fn verify(&self, filtered: &[u8]) -> Result<()> {
        let visible =
            |page: &[u8]| Vec::from_iter(page.iter().copied().filter(|byte| !byte.is_ascii_whitespace()));
        let (found, expected) = (visible(filtered), visible(self.remainder.as_bytes()));
        let alike = found.iter().zip(&expected).take_while(|(found, expected)| found == expected).count();
        let excerpt =
            |page: &[u8]| String::from_iter(String::from_utf8_lossy(&page[alike..]).chars().take(60));
        ensure!(
            found == expected,
            "the page is not the origin's less {SELECTOR}: it has {:?} in place of {:?}",
            excerpt(&found),
            excerpt(&expected)
        );
        Ok(())
    }
}

/// Writes markup as a serialiser spells it, so that parsing it and writing it out changes nothing.
struct Author {
    rng: Rng,
    vocabulary: Vec<String>,
}

impl Author {
    fn new() -> Self {
        let mut rng = Rng::with_seed(SEED);
        let vocabulary = (0..VOCABULARY).map(|rank| word(&mut rng, 1 + rank * 3 / VOCABULARY)).collect();
        Self { rng, vocabulary }
    }

    fn opening(&mut self) -> String {
        let style = self.several(300, |author| {
            let (name, colour) = (author.words(1), author.rng.u32(..1 << 24));
            format!(".{name} > a {{ color: #{colour:06x}; margin: 0 {}px }}\n", author.rng.u8(..32))
        });
        let state = self.several(400, |author| {
            let (id, title) = (token(&mut author.rng, 8), author.words(8));
            format!(r#"{{"id":"{id}","title":"{title}","score":{}}},"#, author.rng.u16(..))
        });
        let menu =
            self.several(40, |author| format!(r#"<li><a href="/t/{0}">{0}</a></li>"#, author.words(1)));
        format!(
            r#"<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<title>Today’s feed</title>
<link rel="stylesheet" href="/static/site.css">
<style>{style}</style>
<script>const slot = '<div class="promoted"></div>'; window.feed = [{state}];</script>
</head>
<body>
<nav><span class="promoted">Popular</span><ul>{menu}</ul></nav>
<main>
"#
        )
    }

    fn post(&mut self, classes: &str) -> String {
        let (id, picture) = (token(&mut self.rng, 8), token(&mut self.rng, 24));
        let (user, title, votes) = (self.words(1), self.words(9), self.rng.u16(..5000));
        let paragraphs = self.rng.usize(1..=4);
        let text = self.several(paragraphs, |author| {
            let (start, link, end) = (author.words(25), author.words(1), author.words(15));
            format!(r#"<p>{start} <a href="/t/{link}">{link}</a> &amp; “{end}”.</p>"#)
        });
        format!(
            r#"<div class="{classes}" id="post-{id}" data-votes="{votes}">
  <!-- post {id} -->
  <div class="byline flex items-center gap-2"><a class="user" href="/u/{user}">{user}</a></div>
  <h2 class="title text-lg"><a href="/p/{id}?from=feed&amp;sort=top">{title}</a></h2>
  <div class="media"><img src="/i/{picture}.webp" alt="{title}" width="640" height="360" loading="lazy"></div>
  <div class="text">{text}</div>
  <ul class="actions flex gap-4">
    <li><button type="button" class="button vote" aria-label="Vote"><i class="icon up"></i>{votes}</button></li>
    <li><a class="button" href="/p/{id}/comments"><i class="icon bubble"></i><span>Comments</span></a></li>
    <li><button type="button" class="button" data-share="{id}"><span>Share</span></button></li>
  </ul>
</div>
"#
        )
    }

    /// Short words come far more often than long ones, so that the text compresses as prose does.
    fn words(&mut self, count: usize) -> String {
        let ranks = (0..count).map(|_| (VOCABULARY as f64).powf(self.rng.f64()) as usize - 1);
        ranks.map(|rank| self.vocabulary[rank].as_str()).collect::<Vec<_>>().join(" ")
    }

    fn several(&mut self, count: usize, write: impl Fn(&mut Self) -> String) -> String {
        (0..count).map(|_| write(self)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_page_without_its_promotions_passes() {
        let page = Page::generate().unwrap();
        page.verify(page.remainder.replace('\n', "").as_bytes()).unwrap();

        let whole = std::io::read_to_string(flate2::read::GzDecoder::new(&*page.gzipped)).unwrap();
        assert!(page.verify(whole.as_bytes()).is_err());
        assert!(page.verify(page.remainder.replacen("Share", "", 1).as_bytes()).is_err());
        assert!(page.verify(&page.remainder.as_bytes()[..LENGTH / 2]).is_err());
    }
}
