//! One element of a page, as callers and the `selectors` crate see it.

use std::borrow::Cow;
use std::ops::Range;

use selectors::OpaqueElement;
use selectors::attr::{AttrSelectorOperation, CaseSensitivity, NamespaceConstraint};
use selectors::bloom::BloomFilter;
use selectors::matching::{ElementSelectorFlags, MatchingContext};

use crate::Page;
use crate::page::{Id, Node};
use crate::scan::Attributes;
use crate::selector::{Grammar, Never, Text};

/// An element of a [`Page`].
#[derive(Clone, Copy, Debug)]
pub struct Element<'a> {
    pub(crate) page: &'a Page<'a>,
    pub(crate) node: &'a Node<'a>,
}

impl<'a> Element<'a> {
    /// Whether it is called `name`, in any case.
    pub fn is(&self, name: &str) -> bool {
        self.node.name.eq_ignore_ascii_case(name.as_bytes())
    }

    /// Where it lies in the source, with its tags.
    pub fn place(&self) -> Range<usize> {
        self.node.start as usize..self.node.end as usize
    }

    /// Where its content lies in the source.
    pub fn content(&self) -> Range<usize> {
        self.node.content as usize..self.node.content_end as usize
    }

    /// Whether the source leaves its start tag out.
    pub fn is_implied(&self) -> bool {
        self.node.content == self.node.start
    }

    /// The value of an attribute, with its character references read.
    pub fn attribute(&self, name: &str) -> Option<Cow<'a, [u8]>> {
        let tag = &self.page.source[self.node.start as usize..self.node.content as usize];
        let attributes = tag.get(1 + self.node.name.len()..).filter(|_| self.page.spend(tag.len() / 8))?;
        let value = Attributes(attributes).get(name.as_bytes())?;
        Some(htmlize::unescape_bytes_in(value, htmlize::Context::Attribute))
    }

    /// The element that holds it.
    pub fn parent(&self) -> Option<Self> {
        let is_root = std::ptr::eq(self.node, &self.page.nodes[0]);
        (!is_root && self.page.spend(1)).then(|| self.at(self.node.parent))
    }

    /// With the allowance used up, every way through the tree ends at once.
    fn step_to(&self, id: Id) -> Option<Self> {
        (id != 0 && self.page.spend(1)).then(|| self.at(id))
    }

    fn at(&self, id: Id) -> Self {
        Self { page: self.page, node: &self.page.nodes[id as usize] }
    }
}

impl selectors::Element for Element<'_> {
    type Impl = Grammar;

    fn opaque(&self) -> OpaqueElement {
        OpaqueElement::new(self.node)
    }

    fn parent_element(&self) -> Option<Self> {
        self.parent()
    }

    fn prev_sibling_element(&self) -> Option<Self> {
        self.step_to(self.node.previous)
    }

    fn next_sibling_element(&self) -> Option<Self> {
        self.step_to(self.node.next)
    }

    fn first_element_child(&self) -> Option<Self> {
        std::iter::successors(self.step_to(self.node.last_child), Self::prev_sibling_element).last()
    }

    fn has_local_name(&self, name: &Text) -> bool {
        self.is(&name.0)
    }

    fn is_same_type(&self, other: &Self) -> bool {
        self.node.name.eq_ignore_ascii_case(other.node.name)
    }

    fn has_id(&self, id: &Text, case: CaseSensitivity) -> bool {
        self.attribute("id").is_some_and(|value| case.eq(&value, id.0.as_bytes()))
    }

    fn has_class(&self, class: &Text, case: CaseSensitivity) -> bool {
        let is_it = |word: &[u8]| case.eq(word, class.0.as_bytes());
        self.attribute("class").is_some_and(|value| value.split(u8::is_ascii_whitespace).any(is_it))
    }

    fn attr_matches(
        &self,
        _: &NamespaceConstraint<&Text>,
        name: &Text,
        test: &AttrSelectorOperation<&Text>,
    ) -> bool {
        self.attribute(&name.0).is_some_and(|value| test.eval_str(&String::from_utf8_lossy(&value)))
    }

    fn is_empty(&self) -> bool {
        self.node.last_child == 0 && !self.node.has_text
    }

    fn is_root(&self) -> bool {
        self.parent().is_none()
    }

    fn is_html_element_in_html_document(&self) -> bool {
        !self.node.kind.is_foreign()
    }

    // A page in its source has no namespaces that a selector can name, no shadow trees and no state.

    fn has_namespace(&self, _: &Text) -> bool {
        false
    }

    fn parent_node_is_shadow_root(&self) -> bool {
        false
    }

    fn containing_shadow_host(&self) -> Option<Self> {
        None
    }

    fn is_pseudo_element(&self) -> bool {
        false
    }

    fn match_non_ts_pseudo_class(&self, never: &Never, _: &mut MatchingContext<'_, Grammar>) -> bool {
        match *never {}
    }

    fn match_pseudo_element(&self, never: &Never, _: &mut MatchingContext<'_, Grammar>) -> bool {
        match *never {}
    }

    fn apply_selector_flags(&self, _: ElementSelectorFlags) {}

    fn is_link(&self) -> bool {
        false
    }

    fn is_html_slot_element(&self) -> bool {
        false
    }

    fn has_custom_state(&self, _: &Text) -> bool {
        false
    }

    fn imported_part(&self, _: &Text) -> Option<Text> {
        None
    }

    fn is_part(&self, _: &Text) -> bool {
        false
    }

    fn add_element_unique_hashes(&self, _: &mut BloomFilter) -> bool {
        false
    }
}
