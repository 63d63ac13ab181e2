//! The erasure code as a library: one stripe with a hot and a cold group, and what repairs read.
//!
//! Run it with `cargo run --example repair`.

use udlrcfs::code::{Code, Error};

const PLANE_BYTES: usize = 4096;

fn main() -> Result<(), Error> {
    // Seven data shards and three global parities, in groups of (r, δ) = (2, 3), (3, 2) and (5, 2).
    let code = Code::new(7, &[(2, 3), (3, 2), (5, 2)])?;
    let shard_bytes = code.planes() * PLANE_BYTES;
    let fill = |shard: usize| (0..shard_bytes).map(|at| (at * (shard + 1) % 251) as u8).collect();
    let mut shards: Vec<Vec<u8>> = (0..code.n()).map(fill).collect();
    let (data, parities) = shards.split_at_mut(code.k());
    code.encoder().run(PLANE_BYTES, data, parities)?;

    for lost in [&[0][..], &[0, 1], &[6], &[2, 3, 5, 6]] {
        let available: Vec<usize> = (0..code.n()).filter(|shard| !lost.contains(shard)).collect();
        let plan = code.plan(&available, lost)?;
        let sources: Vec<&[u8]> = plan.sources().iter().map(|&shard| &shards[shard][..]).collect();
        let mut rebuilt = vec![vec![0; shard_bytes]; lost.len()];
        plan.run(PLANE_BYTES, &sources, &mut rebuilt)?;
        assert!(lost.iter().zip(&rebuilt).all(|(&shard, bytes)| *bytes == shards[shard]));
        println!("lost {lost:?}: rebuilt from {:?}", plan.sources());
    }
    Ok(())
}
