//! Partitions a stripe's precoded shards into local groups, by the class of each.

use super::{Class, ClassName, Classes, Shape};

/// A group as its class (with δ as the stripe allows it) and its precoded shards.
pub type Grouping = Vec<(Class, Vec<u8>)>;

/// Groups a stripe whose data shards have these classes. Global parities take the coldest.
pub fn group(classes: &Classes, shape: Shape, data_classes: &[ClassName]) -> Grouping {
    let coldest = classes.coldest().name;
    let names = data_classes.iter().chain(std::iter::repeat_n(&coldest, shape.globals));
    let mut shards: Vec<(Class, u8)> = (names.zip(0..))
        .map(|(name, shard)| {
            let class = classes.get(name);
            let delta = class.delta.max(shape.min_delta).min(shape.parity_backends + 1);
            (Class { delta, ..class }, shard)
        })
        .collect();
    shards.sort_by_key(|(class, _)| classes.rank(&class.name));
    partition(&shards)
}

/// Groups the hottest class, and fills its last group with colder shards if that saves parity.
fn partition(shards: &[(Class, u8)]) -> Grouping {
    let Some(&(class, _)) = shards.first() else { return Vec::new() };
    let own = shards.iter().take_while(|(other, _)| *other == class).count();
    let filled = own.next_multiple_of(class.r).min(shards.len());
    let taking = |count: usize| -> Grouping {
        let numbers = |chunk: &[(Class, u8)]| chunk.iter().map(|&(_, shard)| shard).collect();
        let groups = shards[..count].chunks(class.r).map(|chunk| (class, numbers(chunk)));
        groups.chain(partition(&shards[count..])).collect()
    };
    let unfilled = taking(own);
    // A guest must not end up with fewer local parities than its own class gives it.
    if filled == own || shards[own..filled].iter().any(|(guest, _)| guest.delta > class.delta) {
        return unfilled;
    }
    std::cmp::min_by_key(unfilled, taking(filled), parity_count)
}

pub fn parity_count(grouping: &Grouping) -> usize {
    grouping.iter().map(|(class, _)| class.delta - 1).sum()
}
