//! Finds keys that divide a tree into ranges of about equal size, so that threads can share it.
//!
//! It expands the tree level by level until a level has enough pages, and takes the lower bounds of
//! those pages. A large tree is therefore divided by reading only its top levels. If even the
//! leaves are too few, it takes their keys.

use super::Checked;
use super::descent::Descent;
use super::page::{Branch, Leaf, PageKeys, Tree};
use crate::kv::map::Map;

/// Returns the first key of each range, in order. There are at least `ranges` of them and fewer
/// than twice as many, if the tree has that many keys. The first may be empty, which means the
/// start of the tree.
pub(in crate::kv) fn split_keys<'t>(
    map: &Map<'t>,
    tree: &Tree,
    ranges: usize,
) -> Checked<Vec<&'t [u8]>> {
    if tree.is_empty() {
        return Ok(Vec::new());
    }
    let mut level = vec![Descent::at_root(tree)?];
    while level.len() < ranges && level[0].height > 1 {
        let mut children = Vec::new();
        for parent in &level {
            let branch: Branch<'t> = parent.read(map)?;
            for index in 0..branch.len() {
                children.push(parent.child(&branch, index)?);
            }
        }
        level = children;
    }
    let mut keys = Vec::new();
    for page in &level {
        if level.len() >= ranges {
            keys.push(page.bounds.low);
        } else {
            let leaf: Leaf<'t> = page.read(map)?;
            keys.extend((0..leaf.len()).filter_map(|index| leaf.key(index)));
        }
    }
    let stride = (keys.len() / ranges).max(1);
    Ok(keys.into_iter().step_by(stride).collect())
}
