//! CSS selectors, on Servo's `selectors` crate.

use std::fmt;

use cssparser::{ParserInput, ToCss};
use selectors::matching::{
    MatchingContext, MatchingForInvalidation, MatchingMode, NeedsSelectorFlags, QuirksMode, SelectorCaches,
    matches_selector_list,
};
use selectors::parser::{NonTSPseudoClass, ParseRelative, PseudoElement, SelectorParseErrorKind};
use selectors::{SelectorImpl, SelectorList};

use crate::Element;

/// Parsing recurses once for each parenthesis.
const MAX_PARENTHESES: usize = 32;

/// Selectors, any one of which makes a match.
#[derive(Clone, Debug, Default)]
pub struct Selectors(Vec<SelectorList<Grammar>>);

impl Selectors {
    /// Adds a selector, or several with commas between them. An error says what is wrong with `text`.
    pub fn add(&mut self, text: &str) -> Result<(), &'static str> {
        if text.matches('(').count() > MAX_PARENTHESES {
            return Err("has too many parentheses");
        }
        let parse = |text: &str| {
            let mut input = ParserInput::new(text);
            SelectorList::parse(&Grammar, &mut cssparser::Parser::new(&mut input), ParseRelative::No).map_err(
                |error| match error.kind {
                    cssparser::ParseErrorKind::Custom(
                        SelectorParseErrorKind::UnsupportedPseudoClassOrElement(_),
                    ) => "has a pseudo-class or pseudo-element that a page's source cannot show",
                    _ => "is not a CSS selector",
                },
            )
        };
        // CSS closes what is left open at the end, but here that is a slip. It would swallow one more selector.
        let list = parse(text)?;
        if !parse(&format!("{text},a")).is_ok_and(|longer| longer.len() > list.len()) {
            return Err("has a bracket or a quote that is not closed");
        }
        self.0.push(list);
        Ok(())
    }

    /// Whether there is none.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// A test for the elements of one page.
    pub(crate) fn matcher(&self) -> impl FnMut(&Element<'_>) -> bool {
        let mut caches = SelectorCaches::default();
        move |element| {
            let mut context = MatchingContext::new(
                MatchingMode::Normal,
                None,
                &mut caches,
                QuirksMode::NoQuirks,
                NeedsSelectorFlags::No,
                MatchingForInvalidation::No,
            );
            self.0.iter().any(|list| matches_selector_list(list, element, &mut context))
        }
    }
}

/// The selectors that depend on the tree alone.
#[derive(Clone, Debug)]
pub struct Grammar;

impl SelectorImpl for Grammar {
    type ExtraMatchingData<'a> = ();
    type AttrValue = Text;
    type Identifier = Text;
    type LocalName = Text;
    type NamespaceUrl = Text;
    type NamespacePrefix = Text;
    type BorrowedNamespaceUrl = Text;
    type BorrowedLocalName = Text;
    type NonTSPseudoClass = Never;
    type PseudoElement = Never;
}

impl<'i> selectors::Parser<'i> for Grammar {
    type Impl = Self;
    type Error = SelectorParseErrorKind<'i>;

    fn parse_nth_child_of(&self) -> bool {
        true
    }

    fn parse_is_and_where(&self) -> bool {
        true
    }

    fn parse_has(&self) -> bool {
        true
    }

    fn allow_forgiving_selectors(&self) -> bool {
        false
    }
}

/// A name or a value in a selector.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Text(pub(crate) Box<str>);

impl From<&str> for Text {
    fn from(text: &str) -> Self {
        Self(text.into())
    }
}

impl AsRef<str> for Text {
    fn as_ref(&self) -> &str {
        &self.0
    }
}

impl ToCss for Text {
    fn to_css<W: fmt::Write>(&self, out: &mut W) -> fmt::Result {
        cssparser::serialize_identifier(&self.0, out)
    }
}

/// The hash feeds only Bloom filters, which are not used.
impl precomputed_hash::PrecomputedHash for Text {
    fn precomputed_hash(&self) -> u32 {
        0
    }
}

/// The pseudo-elements, and the pseudo-classes of state, that are supported.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Never {}

impl ToCss for Never {
    fn to_css<W: fmt::Write>(&self, _: &mut W) -> fmt::Result {
        match *self {}
    }
}

impl PseudoElement for Never {
    type Impl = Grammar;
}

impl NonTSPseudoClass for Never {
    type Impl = Grammar;

    fn is_active_or_hover(&self) -> bool {
        match *self {}
    }

    fn is_user_action_state(&self) -> bool {
        match *self {}
    }
}
