//! A block of targets whose laws are made one at a time.

use super::{Block, Reader};
use crate::law::Law;

/// Makes the law of the block's `i`-th target.
pub struct LazyBlock<'a, L>(pub &'a (dyn Fn(usize) -> Option<L> + Sync));

impl<L: Law> Block for LazyBlock<'_, L> {
    fn reader(&self) -> Box<dyn Reader + '_> {
        Box::new((self, None))
    }
}

impl<L: Law> Reader for (&LazyBlock<'_, L>, Option<L>) {
    fn law(&mut self, i: usize) -> Option<&dyn Law> {
        let (LazyBlock(law_of), latest) = self;
        *latest = law_of(i);
        Some(latest.as_ref()?)
    }
}
