//! A block of targets whose laws are those of their draws.

use super::{Block, Reader};
use crate::law::{Law, Ranked};

/// Makes the law of the block's `i`-th target.
pub struct RankedBlock<'a>(pub &'a (dyn Fn(usize) -> Option<Ranked<'a>> + Sync));

impl Block for RankedBlock<'_> {
    fn reader(&self) -> Box<dyn Reader + '_> {
        Box::new((self, None))
    }
}

impl<'a> Reader for (&RankedBlock<'a>, Option<Ranked<'a>>) {
    fn law(&mut self, i: usize) -> Option<&dyn Law> {
        let (RankedBlock(law_of), latest) = self;
        *latest = law_of(i);
        Some(latest.as_ref()?)
    }
}
